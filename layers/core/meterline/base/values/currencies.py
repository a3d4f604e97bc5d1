"""ISO 4217 currencies. Amounts are always in the minor unit; this says how small that is."""

from typing import Annotated

from pydantic import AfterValidator

from meterline.base.errors import Refused, quoted
from meterline.base.values.fields import Identifier, Model

DEFAULT_CURRENCY = "USD"

_CODES = {
    0: "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF",
    3: "BHD IQD JOD KWD LYD OMR TND",
    2: """
        AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BMD BND BOB BRL BSD BTN BWP BYN BZD CAD
        CDF CHF CNY COP CRC CUP CVE CZK DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP GEL GHS GIP GMD GTQ GYD
        HKD HNL HTG HUF IDR ILS INR IRR JMD KES KGS KHR KPW KYD KZT LAK LBP LKR LRD LSL MAD MDL MGA MKD
        MMK MNT MOP MRU MUR MVR MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD PAB PEN PGK PHP PKR PLN QAR RON
        RSD RUB SAR SBD SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SVC SYP SZL THB TJS TMT TOP TRY TTD TWD
        TZS UAH USD UYU UZS VED VES WST XCD XCG YER ZAR ZMW ZWG
    """,
}
DECIMALS = {code: decimals for decimals, codes in _CODES.items() for code in codes.split()}


def _known(code: str) -> str:
    if code.upper() not in DECIMALS:
        raise Refused(f"{quoted(code)} is not a known currency; use an ISO 4217 code such as EUR")
    return code.upper()


Currency = Annotated[Identifier, AfterValidator(_known)]


class CurrencyReply(Model):
    currency: str
    currency_decimals: int
