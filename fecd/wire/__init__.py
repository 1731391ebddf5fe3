"""This package packs and unpacks the formats that proto/README.md specifies.

- Every packet has a `header` and a CRC, which `packets` writes and checks in batches. `inner` may
  add parity around it. `mend`, `trapping` and `recent_headers` repair a damaged header, and
  `lengths` a length that is a few bytes off.
- A transfer of files carries a `block` in each generation. A part ends with its `manifest`, which
  may have `holes`. `cross_layout`, `preview`, `part_ids`, `shipment` and `content_kind` extend it.
- A stream carries a `record` in each packet (`record_batch`). A sliding window has `short` packets,
  a `window_record` and `window_control` instead.
- With `compression`, each block shrinks alone, and a byte stream is cut into `stream_pieces`.
- `control` has the uncoded messages, such as notices and reports. A `roll_call` may carry the offer
  of a `mirror`. One that is too long for a link goes in `fragments`.
- `sealing` is the second check, a digest or AES-GCM, which no repair search consults. It also
  checks the proofs that `signing` makes. A `keyring` has the keys and signers that it accepts.
"""
