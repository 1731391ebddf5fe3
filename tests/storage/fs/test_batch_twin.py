"""The small-file kernel and the simulation's twin of it must do the same, whatever they meet.

Each case is set up twice, in directories of its own, and run once by each of the two.
"""

import contextlib
import os
import resource
import stat
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from checks.faults.batch_twin import run_with_os
from fecd.storage.fs import batch, disk
from fecd.storage.fs.batch import FileBatch, Step, Target
from fecd.storage.fs.version import Version
from tests.pair import noise
from tests.storage.fs.test_batch import READ, RENAME, STAGE

pytestmark = pytest.mark.skipif(not batch.KERNEL, reason="the kernel cannot run on this system")

JOBS = {"stage": STAGE, "read": READ, "rename": RENAME, "look": [Step.LOOK], "open": [Step.OPEN]}
"""These are all the sequences of steps that the product runs."""
DATA = noise(70_000)
ORIGIN = 100
LATEST = 2**63 - 1
KINDS = {
    "file": lambda path, size: path.write_bytes(DATA[::-1][:size]),
    "absent": lambda path, _: None,
    "directory": lambda path, _: (path / "child").mkdir(parents=True),
    "pipe": lambda path, _: os.mkfifo(path),
    "link to a file": lambda path, _: path.symlink_to("../other"),
    "link to nothing": lambda path, _: path.symlink_to("nothing"),
    "loop of links": lambda path, _: path.symlink_to(path.name),
}


class File(NamedTuple):
    """This describes one file of a batch. With the defaults, it gets through any job."""

    kind: str | None = None
    """This has the file's name beforehand. None stands for whatever the job needs."""
    in_target: str = "absent"
    suffix: bytes = b""
    new_suffix: bytes = b""
    start: int = ORIGIN
    size: int = 9
    mode: int = 0o644
    mtime_ns: int = 10**18
    wrong_field: str | None = None


BAD_SUFFIXES = [b"/below", b"x" * 300]
VARIANTS = {
    "kind": list(KINDS),
    "in_target": list(KINDS),
    "suffix": [b"\xff", *BAD_SUFFIXES],
    "new_suffix": [b"\xff", *BAD_SUFFIXES],
    "start": [ORIGIN - 1, ORIGIN + len(DATA) - 9, ORIGIN + len(DATA) - 8, LATEST],
    "size": [-1, 0, 1 << 16, len(DATA), len(DATA) + 1],
    "mode": [0, 0o400, 0o777],
    "mtime_ns": [-LATEST, -1_500_000_001, 0, LATEST - 3 * 10**9, LATEST - 10**9, LATEST],
    "wrong_field": list(Version._fields),
}


def prepared(runner, root, steps, files):
    """Returns a batch, and makes what its files are to meet."""
    for name in ("source", "target"):
        (root / name).mkdir()
    (root / "other").write_bytes(b"elsewhere")
    names = [b"%d" % number + file.suffix for number, file in enumerate(files)]
    new_names = [b"%d" % number + file.new_suffix for number, file in enumerate(files)]
    made = FileBatch(runner, names, new_names)
    for number, (file, row) in enumerate(zip(files, made.files, strict=True)):
        path = root / "source" / os.fsdecode(names[number])
        row["start"], row["size"] = file.start, file.size
        row["mode"], row["mtime_ns"] = file.mode, file.mtime_ns
        with contextlib.suppress(OSError):
            KINDS[file.in_target](root / "target" / os.fsdecode(new_names[number]), 1)
        with contextlib.suppress(OSError):
            KINDS[file.kind or ("absent" if steps == STAGE else "file")](path, file.size)
            os.utime(path, ns=(0, file.mtime_ns), follow_symlinks=False)
            if steps != STAGE:
                status = os.stat(path, follow_symlinks=steps == READ)
                for field, value in Version.of(status)._asdict().items():
                    row[field] = max(-LATEST, min(value ^ (field == file.wrong_field), LATEST))
    return made


def listing(root):
    found = {}
    for path in [root / "other", *root.glob("*/*")]:
        mode = path.lstat().st_mode
        found[path.relative_to(root)] = [mode]
        if stat.S_ISREG(mode):
            path.chmod(0o600)
            found[path.relative_to(root)].append(path.read_bytes())
    return found


def outcome(runner, root, steps, files, trouble):
    """Runs a job, and returns all that it did except for inodes and times of the clock."""
    made = prepared(runner, root, steps, files)
    data = bytearray(DATA)
    descriptors = os.listdir("/dev/fd")
    with (
        disk.opened(root / "source", disk.DIRECTORY) as source,
        disk.opened(root / "target", disk.DIRECTORY) as fd,
        trouble(root),
    ):
        target = Target(bytes(root / "target"), fd, os.fstat(fd))
        done = made.run(
            steps, directory=source, data=memoryview(data), origin=ORIGIN, target=target
        )
    assert os.listdir("/dev/fd") == descriptors
    noted = []
    if Step.LOOK in steps or Step.STAMP in steps:
        for number, file in enumerate(files[:done]):
            status = os.lstat(bytes(root / "source" / str(number)) + file.suffix)
            assert made.versions()[number] == Version.of(status)
            assert made.files["mode"][number] == status.st_mode
            noted.append(status.st_mtime_ns)
    return done, noted, data, listing(root)


def done_by_both(directories, steps, files, trouble=contextlib.nullcontext):
    batch.warm_up()  # the kernel could not be loaded or compiled under a tight limit
    kernel, twin = (
        outcome(runner, directories.mktemp("twin"), steps, files, trouble)
        for runner in (batch.KERNEL, run_with_os)
    )
    assert twin == kernel
    return kernel[0]


def test_the_jobs_take_every_step():
    assert {step for steps in JOBS.values() for step in steps} == set(Step)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("field", VARIANTS)
def test_they_agree_on_one_odd_file_between_two_plain_ones(tmp_path_factory, job, field):
    for value in VARIANTS[field]:
        files = [File(), File(**{field: value}), File()]
        assert done_by_both(tmp_path_factory, JOBS[job], files) in (1, 3), value


_ODD = {field: st.sampled_from(values) for field, values in VARIANTS.items()}
_FILES = st.fixed_dictionaries({}, optional=_ODD).map(lambda fields: File(**fields))


@settings(deadline=None)
@given(st.sampled_from(list(JOBS)), st.lists(_FILES, max_size=3))
def test_they_agree_on_any_mix_of_oddities(tmp_path_factory, job, files):
    done_by_both(tmp_path_factory, JOBS[job], files)


@contextlib.contextmanager
def limited(kind, value):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (value, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.parametrize("room", [0, 10], ids=["refused", "cut short"])
def test_both_stop_at_a_write_that_does_not_fit(tmp_path_factory, room):
    def trouble(_):
        return limited(resource.RLIMIT_FSIZE, room)

    files = [File(size=0), File(size=11), File(size=0)]
    assert done_by_both(tmp_path_factory, STAGE, files, trouble) == 1


@pytest.mark.parametrize("job", JOBS)
def test_without_descriptors_both_do_only_what_needs_none(tmp_path_factory, job):
    def trouble(_):
        return limited(resource.RLIMIT_NOFILE, 0)

    done = done_by_both(tmp_path_factory, JOBS[job], [File()], trouble)
    assert done == (job in ("look", "rename"))


def test_neither_renames_into_a_directory_that_has_gone(tmp_path_factory):
    def trouble(root):
        return contextlib.nullcontext((root / "target").rmdir())

    assert done_by_both(tmp_path_factory, RENAME, [File()], trouble) == 0
