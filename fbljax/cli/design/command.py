"""`fbljax design`."""

from typing import Annotated

from fbljax.cli import options
from fbljax.cli.design import flags
from fbljax.cli.terminal import progress

EPILOG = """\b
Examples:
  # The traffic that 10 dB carries in 1 ms, 99.999% of the time
  fbljax design --m 200 --snr-db 10 --bandwidth 1MHz --delay 1ms --violation 1e-5
  # The SNR that 2 Mbit/s needs, with two antennas
  fbljax design --m 200 --arrival 2Mbps --bandwidth 1MHz --delay 1ms \\
      --violation 1e-5 --branches 2
  # With no bandwidth, delays are in blocks and rates in bits per channel use
  fbljax design --m 200 --arrival 1.5 --delay 5 --violation 1e-5 --json
"""


@options.with_channel
def design(
    *,
    m: flags.M,
    delay: flags.Delay,
    violation: Annotated[str, flags.one("The allowed chance of a longer delay, such as 1e-5.", "NUMBER")],
    bandwidth: flags.Bandwidth = None,
    snr_db: flags.SnrDb = None,
    snr: flags.Snr = None,
    arrival: Annotated[str | None, flags.ARRIVAL] = None,
    eps: flags.Eps = None,
    rate: flags.Rate = None,
    codewords: flags.Codewords = "1",
    channel: options.ChannelFlags,
    log_term: options.LogTerm = False,
    as_json: flags.Json = False,
) -> None:
    """Design a link for a delay target.

    Give --snr-db to get the traffic that the link carries, or --arrival to get the SNR that it needs. With
    --trace and neither, the SNR is the trace's own mean. The answer is set beside variable and fixed rate,
    the best number of codewords, and the ideal link.

    The coding rate is the normal approximation, and blocks fade independently.
    """
    from fbljax.cli.design.request import parse_request
    from fbljax.cli.link import require_one
    from fbljax.cli.report import json_text, show

    snr_from_trace = channel.trace is not None and (snr_db, snr, arrival) == (None, None, None)
    if not snr_from_trace:
        require_one(snr_db=snr_db, snr=snr, arrival=arrival)
    target = {"bandwidth": bandwidth, "delay": delay, "violation": violation, "arrival": arrival}
    request = parse_request(
        channel, log_term, m=m, snr_db=snr_db, snr=snr, eps=eps, rate=rate, codewords=codewords, **target
    )
    arguments = request.arguments(needs_snr=snr_from_trace)

    from fbljax.analysis.design.comparison import compare
    from fbljax.cli.design.results import results_of
    from fbljax.cli.design.text import design_text

    with progress("Designing"):
        report = request.report(arguments, results_of(compare(arguments), arguments, request.units))
    show(json_text(report) if as_json else design_text(report, request.units))
