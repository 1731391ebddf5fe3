"""These are the counters of the receiving engine and its outputs."""

from dataclasses import dataclass

from fecd.counting import counter


@dataclass(slots=True)
class ReceiveCounters:
    """Each field is a metric, and a field of the JSON summary."""

    packets_intact: int = counter("Packets that arrived undamaged")
    packets_damaged: int = counter("Packets that arrived damaged")
    packets_lost: int = counter("Packets that never arrived in a usable form")
    packets_repaired: int = counter("Damaged packets repaired")
    packets_corrected: int = counter("Repaired packets that needed only their inner code")
    bytes_corrected: int = counter("Wrong bytes that the inner code put right")
    packets_recovered: int = counter("Source packets that a sliding window made up for")
    packets_filled_in: int = counter("Source packets that a generation's erasure code made up for")
    packets_beyond_repair: int = counter("Damaged packets left in failed generations or windows")
    packets_missing: int = counter("Source packets lacking in failed generations or windows")
    packets_given_up: int = counter("Source packets that a sliding window gave up")
    packets_duplicate: int = counter("Packets that arrived again")
    packets_invalid: int = counter("Truncated, foreign or impossible datagrams")
    packets_refused: int = counter("Packets refused for their key, their kind or a limit")
    packets_wrong_key: int = counter("Packets refused for another key, or a key at one end only")
    headers_repaired: int = counter("Damaged headers repaired")
    generations_plain: int = counter("Generations decoded without repair")
    generations_repaired: int = counter("Generations decoded with repair")
    generations_rebuilt: int = counter("Plain generations that needed cross packets or stored ones")
    generations_failed: int = counter("Generations short of packets, with no more to come")
    generations_evicted: int = counter("Unfinished generations dropped to stay within memory")
    repairs_skipped: int = counter("Generations dropped while they waited for repair")
    checks_failed: int = counter("Decoded data that failed its digest or authentication")
    blocks_harmed: int = counter("Stored blocks that were removed or changed before delivery")
    kernel_drops: int = counter("Datagrams that this host's kernel dropped at the socket")
    output_stalls: int = counter("Times that a slow output stopped the socket being read")
    bytes_decoded: int = counter(
        "Bytes decoded and checked. The recovery rate is decoded / (decoded + missed)."
    )
    bytes_repaired: int = counter(
        "Decoded bytes that took a search for wrong bits. "
        "Without repair, the recovery rate would be (decoded - repaired) / (decoded + missed)."
    )
    bytes_missed: int = counter(
        "Bytes that were sent and not decoded, unless feedback or the cross code is making them "
        "good. A resend or a later pass may still bring them. Partly an estimate."
    )
    bytes_gathered: int = counter(
        "Decoded bytes, counted as their packets arrive if nothing was missed in the last minute. "
        "Its rate is the goodput."
    )
    bytes_delivered: int = counter("Bytes of files and streams delivered")
    files_delivered: int = counter("Files delivered")
    files_left_out: int = counter("Files and links that --only did not match")
    files_deleted: int = counter("Files, links and directories that --delete has removed")
    mirrors_synced: int = counter("Times that a mirror caught up")
    streams_delivered: int = counter("Streams delivered to their end")
    datagrams_delivered: int = counter("Datagrams delivered")
    datagrams_lost: int = counter("Datagrams that missed the deadline or could not be sent on")
    stream_gaps: int = counter("Gaps in streams")
    failures: int = counter("Files, streams and transfers that could not be delivered")
    transfers_ignored: int = counter("Transfers ignored for their key, their kind or a limit")
    transfers_untrusted: int = counter("Ignored transfers that no trusted key had signed")
    transfers_missed: int = counter(
        "A watcher's transfers that never arrived, and will not be resent"
    )
    hooks_failed: int = counter("Failed runs of --exec")
