import pytest

from fecd.storage.source.exclusion import Exclusion, is_temporary
from fecd.storage.source.scan import name_sources, scan


@pytest.mark.parametrize(
    ("pattern", "covered", "spared"),
    [
        ("*.log", "a.log sub/.b.log", "a.logs a.log2/b"),
        ("core", "core a/b/core", "score core.1"),
        ("sub/*.o", "sub/a.o x/sub/a.o", "sub/x/a.o mysub/a.o"),
        ("box/sub", "sub", "x/sub"),
        ("/sub", "sub", "x/sub"),
        ("./sub/a", "sub/a", "x/sub/a"),
        ("sub/**/a", "sub/a sub/x/y/a", "sub/xa"),
        ("sub/**", "sub/a sub/x/a", "sub"),
        ("a?[0-9][!x]", "ab1y aé2z", "ab1x a/1y ab1/"),
        ("[^a]", "b", "a"),
        (r"\*(+[", "*(+[", "a(+["),
        ("[z-a]", "", "a z"),
        ("cache/", "", "cache"),
        ("", ".fecd sub/.fecd-1.tmp", "a a.fecd"),
    ],
)
def test_patterns(pattern, covered, spared):
    exclusion, names = Exclusion([pattern]), f"{covered} {spared}".split()
    found = [n for n in names if exclusion.covers(f"box/{n}".encode(), directory=False)]
    assert found == covered.split()


def test_a_match_prunes_a_directory_and_takes_named_files_but_never_a_named_directory(tmp_path):
    for name in ("cache/cache/a", "cache/sub/cache", "cache/a.log", "b.log"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    sources = name_sources([str(tmp_path / "cache"), str(tmp_path / "b.log")])
    names = [item.entry.name for item in scan(sources, ["cache/", "*.log"]).items]
    assert names == [b"cache", b"cache/sub", b"cache/sub/cache"]


def test_temporary_names():
    temporary = "a.tmp a.iso.part a~ .a.iso.Xk3PqZ .a.9fk2ab .nfs000000000a1b00000001 .a.c.swp"
    lasting = ".gitignore .env.sample .env.prod01 .env.Docker .nfsrc a.Xk3PqZ a.parts .eslintrc.js"
    names = f"{temporary} {lasting}".split()
    assert [n for n in names if is_temporary(f"box/sub/{n}".encode())] == temporary.split()
    assert is_temporary(b"box/.gitignore") and not is_temporary(b"box.tmp")
