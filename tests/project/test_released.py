"""Programs written against a release keep working. Mend the package, and never these records."""

import importlib
import json

import freeze_release
import pytest

import fastarray as fa

RELEASES = sorted(freeze_release.RELEASES.iterdir())
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def takes_every_call(new, old):
    """Whether each call with the old arguments means the same with the new ones."""
    by_position = [argument for argument in old if argument[1] in BY_POSITION]
    now = {name: (kind, default) for name, kind, default in new}
    added = [own for own in new if own[0] not in {name for name, _, _ in old}]
    return (
        [own[0] for own in new[: len(by_position)]] == [own[0] for own in by_position]
        and all(name in now and now[name][0] == kind for name, kind, _ in old)
        and all(default in (None, now[name][1]) for name, _, default in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        (lambda y, n=2, *, seed=0, more=None: 0, True),
        (lambda y=None, n=2, *, seed=0: 0, True),
        (lambda y, n=3, *, seed=0: 0, False),
        (lambda y, more=None, n=2, *, seed=0: 0, False),
        (lambda y, *, n=2, seed=0: 0, False),
        (lambda x, n=2, *, seed=0: 0, False),
        (lambda y, n=2: 0, False),
        (lambda y, n=2, *, seed=0, more: 0, False),
    ],
)
def test_a_break_is_told_from_an_addition(new, is_kept):
    old = freeze_release.arguments_of(lambda y, n=2, *, seed=0: 0)
    assert takes_every_call(freeze_release.arguments_of(new), old) == is_kept


@every_release
def test_every_name_and_argument_is_kept(release):
    old, new = json.loads((release / "names.json").read_text()), freeze_release.names()
    assert not old.keys() - new.keys()
    called = {name: arguments for name, arguments in old.items() if arguments is not None}
    assert not [name for name in called if not takes_every_call(new[name], called[name])]


@every_release
def test_every_flag_is_kept(release):
    old, new = json.loads((release / "flags.json").read_text()), freeze_release.flags()
    assert not old.keys() - new.keys()
    for flag, was in old.items():
        assert (new[flag]["values"], new[flag]["default"]) == (was["values"], was["default"]), flag
        assert new[flag]["required"] <= was["required"], flag
        assert set(was["choices"] or ()) <= set(new[flag]["choices"] or was["choices"] or ()), flag
    commands = {flag.split()[0] for flag in old}
    added = (flag for flag in new.keys() - old.keys() if flag.split()[0] in commands)
    assert not [flag for flag in added if new[flag]["required"]]


@pytest.mark.filterwarnings("ignore::fastarray.DataWarning")
@pytest.mark.parametrize(
    "page",
    sorted(page for release in RELEASES for page in release.glob("*.txt")),
    ids=lambda page: f"{page.parent.name}-{page.stem}",
)
def test_the_manual_of_a_release_runs_unchanged(page, tmp_path, monkeypatch, request):
    pytest.importorskip("matplotlib").use("agg")
    request.addfinalizer(lambda: importlib.import_module("matplotlib.pyplot").close("all"))
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    exec(compile(page.read_text(encoding="utf-8"), page, "exec"), names)
    assert names["fa"] is fa
    assert all(own.converged for own in names.values() if isinstance(own, fa.Fit))
