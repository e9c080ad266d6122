"""Key files as editors, Windows and copying leave them."""

import pytest

FORMS = {
    "a byte-order mark": lambda key: key.encode("utf-8-sig"),
    "UTF-16": lambda key: key.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda key: key.encode("utf-16-be"),
    "UTF-32": lambda key: key.encode("utf-32"),
    "a long comment": lambda key: f"# {'long ' * 5000}\n{key}".encode(),
    "many comments": lambda key: ("#\n" * 20000 + key).encode(),
    "a comment in Latin-1": lambda key: f"# clé\n{key}".encode("latin-1"),
    "a comment after the key": lambda key: f"{key.strip()}  # ours\n".encode(),
    "no last line end": lambda key: key.strip().encode(),
    "CR alone": lambda key: f"# ours\r{key.strip()}\r".encode(),
    "no-break spaces": lambda key: key.replace(" ", "\u00a0").encode(),
    "a long indent and lower case": lambda key: (" " * 300 + key.lower()).encode(),
}


def saved(lab, content):
    path = lab.path("key")
    path.write_bytes(content)
    path.chmod(0o600)
    return path


def test_every_form_of_a_key_is_the_same_key(lab):
    first, second = lab.key_file(), lab.key_file()
    joined = b"".join(key.read_text().encode("utf-8-sig") for key in (first, second))
    blade = lab.blade(listen=lab.tcp_uri(), key_file=saved(lab, joined))
    for name, form in FORMS.items():
        path = saved(lab, form(second.read_text()))
        result = lab.memblade("stat", "--blade", blade.uri, "--key-file", path, status=None)
        assert result.returncode == 0, f"{name}: {result.stderr}"


def test_two_keys_of_one_name_are_one_tenant_with_a_warning(lab):
    keys = [lab.path("key"), lab.path("key")]
    for key in keys:
        lab.memblade("keygen", "--tenant", "web", key)
    blade = lab.blade(listen=lab.tcp_uri(), key_file=saved(lab, b"".join(
        key.read_bytes() for key in keys)))
    assert blade.stderr.count("two keys for the tenant web") == 1
    lab.memblade("stat", "--blade", blade.uri, "--key-file", keys[1])


@pytest.mark.parametrize("spoil, cause", [
    (lambda key: b"# ours\r\n" + key[:-3], "line 2: this is not a key, which is one line"),
    (lambda key: key.strip() + key, "line 1: this is not a key"),
    (lambda key: key.replace(b"key-1", b"key-2"), "upgrade memblade"),
    (lambda key: key[:40] + b"\0" + key[40:], "not text"),
    (lambda key: b"#" * (2 << 20) + b"\n" + key, "larger than 1 MiB"),
    (lambda key: b"\xef\xbb\xbf", "holds no key"),
], ids=["cut", "joined", "newer", "binary", "huge", "empty"])
def test_a_spoilt_key_is_refused_with_the_cause(lab, spoil, cause):
    key = lab.key_file().read_bytes()
    blade = lab.blade(listen=lab.tcp_uri(), key_file=saved(lab, spoil(key)), wait=False)
    assert blade.wait() != 0
    assert cause in blade.stderr
    assert key.split()[2][:16].decode() not in blade.stderr
