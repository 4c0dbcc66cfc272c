import pytest

from kraken_gateway.signing import ApiKey, sign_futures, sign_prime_stream, sign_spot
from tests.gateway.support import KEY

# The example secret that Kraken publishes.
PUBLISHED = ApiKey(
    "k",
    "kQH5HW/8p1uGOVjbgWA7FunAmGO8lsSUXNsu3eow76sz84Q18fWxnyRzBHCd3pd5nE9qa99HAZtuZuj6F1huXg==",
)
NONCE = 1616492376594


@pytest.mark.parametrize(
    ("key", "name", "nonce", "body", "signature"),
    [
        (
            PUBLISHED,
            "AddOrder",
            NONCE,
            b"nonce=1616492376594&ordertype=limit&pair=XBTUSD&price=37500&type=buy&volume=1.25",
            "4/dpxb3iT4tp/ZCVEwSnEsLxx0bqyhLpdfOpc6fn7OR8+UClSV5n9E6aSS8MPtnRfp32bAb0nmbRn6H8ndwLUQ==",
        ),
        (
            PUBLISHED,
            "Balance",
            NONCE,
            b'{"nonce":1616492376594}',
            "ZVxRwNS9zIRhbpUb8yixCnTByWFw2zyehNjZaXEL5we8API+r8c+DBmgFxxnKoY+TaJXx0NSYhsaAexZm62elg==",
        ),
        (
            KEY,
            "GetPrimeSettlementBatch",
            1796117400000,
            b'{"nonce":1796117400000,"batch_id":"B_EXAMPLE1"}',
            "gFAwUVztZBeF85b6KDkfxzyMMfnO+/TSKsPBpJX2zUF3E7/qFZmkbNjgb2fRCKYiI+9EREQpgcRSuZ85d2Z7Ag==",
        ),
    ],
)
def test_rest_signature_matches_its_vector(key, name, nonce, body, signature):
    assert sign_spot(key, f"/0/private/{name}", nonce, body) == signature


def test_stream_signature_matches_its_vector():
    key, time = ApiKey("k", "example-secret"), "2026-12-01T09:30:04.000000Z"
    signature = sign_prime_stream(key, time, "wss.sandbox.prime.kraken.com", "/ws/v1")
    assert signature == "Lahog8xFnN91_-zhTw-PPhxXuzm7b3wPPOluSZTOJcM="


def test_futures_signature_matches_its_vector():
    params = (
        "json=%7B%22batchOrder%22%3A%5B%7B%22order%22%3A%22cancel%22%2C"
        "%22cliOrdId%22%3A%22a%201%22%7D%5D%7D"
    )
    signature = sign_futures(PUBLISHED, "/derivatives/api/v3/batchorder", NONCE, params)
    assert (
        signature == "nP5rXCRyiRDyDgjNDB2Agog+R3ZAWFy5SdUSuaHqz6"
        "Wlt4wwPXmQv3D1ohdLee5Q8z9/2U5W3zqLnQx2I1yziA=="
    )


def test_a_key_never_shows_itself():
    assert repr(KEY) == str(KEY) == "ApiKey()"
