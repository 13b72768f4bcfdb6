"""The first minute: install from a git URL, far from the checkout, and run the demo."""

import re
import shutil
import subprocess
import sys

import pytest

from ops.support import REPOSITORY, TASKS, named, of_run, pip


def test_the_wheel_holds_three_packages_and_is_what_runs(shell):
    assert {path.parent.name for path in shell.site.glob("*/__init__.py")} == {
        "tdg",
        "tdg_flows",
        "tdg_tasks",
    }
    found = shell.run(sys.executable, "-c", "import tdg; print(tdg.__file__)").stdout
    assert found.startswith(str(shell.site))


@pytest.mark.skipif(not shutil.which("git"), reason="git is not on PATH")
def test_the_demo_from_a_git_url(shell):
    clone = shell.folder / "clone"
    for name in ("tdg", "flows", "tasks"):
        shutil.copytree(REPOSITORY / name, clone / name)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(REPOSITORY / name, clone)
    git = ["git", "-c", "user.name=tdg", "-c", "user.email=tdg@localhost", "-C", clone]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "All", "--no-gpg-sign"]):
        subprocess.run([*git, *command], check=True)
    shell.site = shell.folder / "site"
    pip("install", f"git+{clone.as_uri()}", "--target", shell.site)
    shutil.rmtree(clone)

    profiles = shell.folder / "users-prefect" / "profiles.toml"
    profiles.parent.mkdir()
    profiles.write_text(own := 'active = "mine"\n[profiles.mine]\nPREFECT_API_URL = "nowhere"\n')
    demo = shell.tdg("demo")
    assert demo.stderr == ""
    assert "found 12 of 12 real features" in demo.stdout
    assert (shell.folder / re.search(r"Report +(\S+)", demo.stdout)[1]).exists()
    assert not shell.processes()
    assert list(profiles.parent.iterdir()) == [profiles]
    assert profiles.read_text() == own

    with shell.serving() as (_, api):
        (run,) = named(api, "fit demo")
        states = [task["state_type"] for task in of_run(api, "task_runs", run)]
        assert states == ["COMPLETED"] * (TASKS + 3)  # the demo has three more folds
        assert api.call("/admin/settings")["server"]["analytics_enabled"] is False
