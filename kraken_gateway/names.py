"""Kraken's spellings of assets and pairs, mapped to common names.

A prefix is never stripped by rule and a pair is never split by guess: XTZ, ZEUS and CHZEUR would go
wrong.
"""

import re
from collections.abc import Iterable

from kraken_gateway.records import Asset, AssetKind, Pair

_PREFIXED = """
    XETC XETH XLTC XMLN XREP XXBT XXDG XXLM XXMR XXRP XZEC XDAO XICN XNMC XXVN ZAUD ZCAD ZEUR ZGBP
    ZJPY ZUSD ZARS ZCLP ZCOP ZDKK ZGEL ZGHS ZLKR ZMXN ZPLN ZSEK ZUGX ZVND ZXOF ZKRW
"""
_LEGACY = {code: code[1:] for code in _PREFIXED.split()}
_LEDGER_TYPES = """
    none, trade, deposit, withdrawal, transfer, margin, adjustment, rollover, spend, receive,
    settled, credit, staking, reward, dividend, sale, conversion, nfttrade, nftcreatorfee,
    nftrebate, nft_rebate, custodytransfer, earn, margin trade, invite bonus, reserve, creator_fee,
    hybridearndeposit, hybridearnwithdrawal
"""
# Kraken adds more without notice
KNOWN_LEDGER_TYPES = frozenset(name.strip() for name in _LEDGER_TYPES.split(","))
_COMMON = {"XBT": "BTC", "XDG": "DOGE"}
_SUFFIXED = re.compile(r"(.+?)(\.(?:S|M|P|B|F|T|HOLD|CORE))?", re.DOTALL)
_SPENDABLE_SUFFIXES = ("", ".T", ".F")  # tokenized, and earning automatically
_SEPARATED = re.compile(r"([^/_:\s-]+)\s*[/_:\s-]\s*([^/_:\s-]+)")
_TOKENIZED = re.compile(r"[A-Z0-9.]+(x|SPV)")


def split_suffix(asset: str) -> tuple[str, str]:
    """Part an asset from its Earn or hold suffix: BTC.F gives BTC and .F."""
    match = _SUFFIXED.fullmatch(asset)
    return (match[1], match[2] or "") if match else (asset, "")


def funds_asset(asset: str) -> str:
    """The asset that a holding pays for: USD.F pays USD, and AAPLx.T pays AAPLx.

    A staked DOT.S stays apart.
    """
    root, suffix = split_suffix(asset)
    return root if suffix in _SPENDABLE_SUFFIXES else asset


def funds_names(asset: str) -> list[str]:
    """The holdings that pay for an asset."""
    return [asset + suffix for suffix in _SPENDABLE_SUFFIXES]


def spellings(asset: str) -> set[str]:
    """Every code that Kraken may use for an asset's common name."""
    short = {asset} | {code for code, common in _COMMON.items() if common == asset}
    return short | {code for code, altname in _LEGACY.items() if altname in short}


class Names:
    """Works from the closed list of legacy codes alone, and better with Kraken's listings."""

    def __init__(self, assets: Iterable[Asset] = (), pairs: Iterable[Pair] = ()) -> None:
        assets = list(assets)
        # KFEE's altname, FEE, appears in no ledger or export.
        self._altnames = _LEGACY | {
            asset.code: asset.altname for asset in assets if asset.code != "KFEE"
        }
        self._tokenized = {
            self.asset(asset.code) for asset in assets if asset.aclass == "tokenized_asset"
        }
        self._pairs = {
            spelling: (self.asset(pair.base), self.asset(pair.quote))
            for pair in pairs
            for spelling in (pair.altname, pair.code)
        }

    def asset(self, code: str) -> str:
        root, suffix = split_suffix(self._altnames.get(code, code))
        root = self._altnames.get(root, root)
        return _COMMON.get(root, root) + suffix

    def pair(self, symbol: str) -> tuple[str, str] | None:
        """The base and quote assets, or None where only a guess could tell."""
        if symbol in self._pairs:
            return self._pairs[symbol]
        if match := _SEPARATED.fullmatch(symbol):
            return self.asset(match[1]), self.asset(match[2])
        if symbol[:4] in _LEGACY and symbol[4:] in _LEGACY:
            return self.asset(symbol[:4]), self.asset(symbol[4:])
        return ("USDT", "USD") if symbol == "USDTZUSD" else None

    def market(self, symbol: str) -> str:
        """A key that is equal for all spellings of one pair, even one that cannot be split."""
        if assets := self.pair(symbol):
            symbol = "".join(assets)
        symbol = symbol.upper()
        for code, common in _COMMON.items():
            symbol = re.sub(f"^{code}|{code}$", common, symbol)
        return symbol

    def kind(self, asset: str) -> AssetKind:
        """The kind of batch that takes trades in this base asset."""
        root = split_suffix(asset)[0]
        return (
            "tokenized_equity"
            if root in self._tokenized or _TOKENIZED.fullmatch(root)
            else "currency"
        )
