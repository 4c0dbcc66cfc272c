import shutil
import stat

import pytest


def command(home, *arguments, status=0):
    return "".join(home.finish(home.python("-m", "primerecon", *arguments), status))


@pytest.mark.slow
def test_a_backup_moves_a_home_to_a_new_one(make_home, tmp_path):
    old, new, file = make_home("old"), make_home("new"), tmp_path / "backup"
    command(old, "user", "add", "approver", "--role", "approver")

    assert "The encryption keys are NOT in it" in command(old, "backup", file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    new.path.mkdir()
    shutil.copy(old.path / "encryption-keys", new.path)
    assert "Restored the backup of" in command(new, "restore", file)

    assert "Password" in command(new, "user", "password", "approver")


def test_a_backup_replaces_no_file_unasked(home, tmp_path):
    (file := tmp_path / "backup").write_text("yesterday's")

    assert "Pass --overwrite" in command(home, "backup", file, status=2)
    assert file.read_text() == "yesterday's"
