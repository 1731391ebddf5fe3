"""The steps of docs/guides/keys.md also hold for a one-way watcher, which repeats transfers."""

from tests.test_changing_keys import follow_the_steps


def test_the_steps_outlast_a_watchers_resends(rig, tmp_path):
    follow_the_steps(rig, tmp_path)
