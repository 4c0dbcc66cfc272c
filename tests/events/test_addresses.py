"""The rule alone, as a plain function. Nothing here opens a socket or looks up a name."""

from ipaddress import ip_address

import pytest

from accounts.errors import BadInput
from settlement.events.addresses import check_url

PUBLIC = "93.184.215.14"
INTERNAL = [
    "127.0.0.1",
    "0.0.0.0",
    "10.1.2.3",
    "172.16.0.1",
    "192.168.1.1",
    "169.254.1.1",
    "100.64.0.1",
    "224.0.0.1",
    "240.0.0.1",
    "255.255.255.255",
    "198.18.0.1",
    "192.0.0.192",
    "192.88.99.1",
    "::",
    "::1",
    "fe80::1",
    "fec0::1",
    "fd00::1",
    "ff0e::1",
    "::ffff:10.0.0.1",
    "::10.0.0.1",
    "::ffff:0:a00:1",
    "64:ff9b::a00:1",
    "2002:a00:1::",
    "2001:0:4136:e378:8000:63bf:f5ff:fffe",
    "2606:2800::5efe:a00:1",
    "2001:db8::1",
]


def check(url, *addresses, allow=False):
    return check_url(url, allow_internal=allow, resolve=lambda host: addresses)


def refusal(url, *addresses, allow=False):
    with pytest.raises(BadInput) as raised:
        check(url, *addresses, allow=allow)
    assert "s3cret" not in str(raised.value)
    return raised.value.code


@pytest.mark.parametrize("address", INTERNAL)
def test_an_internal_address_needs_allowing_whether_written_or_resolved(address):
    written = f"https://[{address}]/s3cret" if ":" in address else f"https://{address}/s3cret"

    assert refusal(written, PUBLIC) == "internal_address"
    assert refusal("https://hooks.test/s3cret", PUBLIC, address) == "internal_address"
    assert check(written, allow=True).addresses == (ip_address(address),)


@pytest.mark.parametrize(
    "host",
    [
        "127.1",
        "2130706433",
        "0x7f000001",
        "0X7F.1",
        "0177.0.0.1",
        "127.0.0.1.",
        "0",
        "010.010.010.010",
    ],
)
def test_an_odd_spelling_of_an_address_is_not_taken_for_a_name(host):
    assert refusal(f"https://{host}/", PUBLIC) == "internal_address"


def test_a_public_name_gives_the_addresses_to_connect_to():
    target = check("https://hooks.test:8443/s3cret?a=1#part", PUBLIC, "2606:2800::1", PUBLIC)

    assert target.addresses == (ip_address(PUBLIC), ip_address("2606:2800::1"))
    assert (target.origin, target.path) == ("https://hooks.test:8443", "/s3cret?a=1")
    assert "s3cret" not in repr(target)


@pytest.mark.parametrize(
    "url",
    [
        "",
        "hooks.test",
        "ftp://hooks.test/",
        "file:///s3cret",
        "https:///s3cret",
        "https://a:s3cret@hooks.test/",
        "https://hooks.test\\.other.test/",
        "https://hooks.test/a b",
        "https://hooks.test/\r\nX: s3cret",
        "https://hooks.test:99999/",
        "https://hooks.test:0/",
        "https://[::1/",
        "https://[fe80::1%25eth0]/",
        "https://hööks.test/",
        "https://%31.test/",
        "https://a..test/",
        f"https://hooks.test/{'a' * 2000}",
    ],
    ids=lambda url: repr(url[:40]),
)
def test_a_malformed_url_is_refused_even_where_internal_ones_are_allowed(url):
    assert refusal(url, PUBLIC, allow=True) == "invalid_url"


def test_plain_http_is_for_internal_addresses_only():
    assert refusal("http://hooks.test/", PUBLIC, allow=True) == "invalid_url"
    assert refusal("http://hooks.test/", "10.0.0.1", PUBLIC, allow=True) == "invalid_url"
    assert check("http://hooks.test", "10.0.0.1", allow=True).path == "/"


def test_a_name_with_no_address_is_named():
    def failing(host):
        raise TimeoutError

    assert refusal("https://hooks.test/") == "unknown_host"
    with pytest.raises(BadInput, match=r"hooks\.test"):
        check_url("https://hooks.test/", allow_internal=False, resolve=failing)
