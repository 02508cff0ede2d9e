"""The modulation and coding schemes of 5G NR, from 3GPP TS 38.214."""

# By bits a symbol, the code rates times 1024, in the order of their MCS index.
_DOWNLINK: dict[str, dict[int, tuple[float, ...]]] = {  # tables 5.1.3.1-1 to -4
    "1": {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    "2": {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    "3": {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
    "4": {
        2: (120, 193, 449),
        4: (378, 490, 616),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
        10: (805.5, 853, 900.5, 948),
    },
}
# With transform precoding. Where pi/2-BPSK is allowed in place of QPSK, it has the same bits a channel use.
_UPLINK: dict[str, dict[int, tuple[float, ...]]] = {  # tables 6.1.4.1-1 and -2
    "1": {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    "2": {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (378, 434, 490, 553, 616, 658, 699, 772),
        6: (567, 616, 666, 772),
    },
}


def nominal_rates(table: str, uplink: bool) -> list[float]:
    """The bits a complex channel use of each MCS of a table."""
    tables = _UPLINK if uplink else _DOWNLINK
    if table not in tables:
        raise ValueError(
            f"its MCS table {table[:20]!r} is not known for the {'uplink' if uplink else 'downlink'}, which "
            f"has {', '.join(tables)}"
        )
    return [order * rate / 1024 for order, listed in tables[table].items() for rate in listed]
