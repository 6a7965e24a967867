"""These tests cover the compose file's `secrets` service."""

import pytest

from tests.deploy.compose import Compose


def run_secrets(folder, **supplied):
    """Run the service, and return its exit status, its output, and what each volume then holds."""
    with Compose(folder, **supplied) as host:
        host.up("secrets")
        status = host.processes["secrets"].wait()
        files = folder.glob("volumes/*/*/*")
        return status, host.log("secrets"), {f.parts[-3]: f.read_text().strip() for f in files}


def test_secrets_are_random_kept_and_never_printed(tmp_path_factory):
    one, other = tmp_path_factory.mktemp("one"), tmp_path_factory.mktemp("other")
    _, _, first = run_secrets(one)
    _, _, elsewhere = run_secrets(other)
    status, printed, again = run_secrets(one)

    assert (status, again) == (0, first)
    assert len({*first.values(), *elsewhere.values()}) == 10
    assert not any(secret in printed for secret in first.values())


def test_a_supplied_secret_replaces_only_its_own_file_and_stays(tmp_path):
    key = 'it\'s-a-"key"-of-my-own-that-is-long'
    _, _, before = run_secrets(tmp_path)
    run_secrets(tmp_path, OPERATOR_KEY=key)

    assert run_secrets(tmp_path)[2] == {**before, "operator-key": key}


@pytest.mark.parametrize(
    ("name", "weak", "least"),
    [
        ("REDIS_PASSWORD", "short", 16),
        ("REDIS_PASSWORD", "long enough but with spaces", 16),
        ("OPERATOR_KEY", "k" * 31, 32),
    ],
)
def test_a_weak_secret_is_refused_by_name(tmp_path, name, weak, least):
    status, printed, held = run_secrets(tmp_path, **{name: weak})

    assert status == 1
    assert f"{name} must be {least} or more" in printed
    assert name.lower().replace("_", "-") not in held
