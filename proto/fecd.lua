-- Wireshark dissector for the fecd wire format, version 1. The pages beside it specify it.
--
--   tshark -X lua_script:proto/fecd.lua -r capture.pcap -Y fecd
--
-- It finds fecd on any UDP port by its checks, and is also offered under "Decode As".

local fecd = Proto("fecd", "fecd packet FEC")

local VERSION, HEADER, CRC = 0xF1, 28, 4
local SEALED, AGAIN, SIGNED, COMPRESSED, KIND_BITS = 0x80, 0x40, 0x20, 0x10, 0x0F
local DIGEST, SESSION, TAG = 8, 16, 16
local PATH = 3 * 32 -- bytes, in the proof of a block's head
local FILES, NOTICE, REPORT, OUTLOOK, CROSS, SIZES = 0, 3, 4, 6, 7, 8
local PART_IDS, STANDING, PREVIEW = 9, 10, 11
local WINDOW, STATUS, CHALLENGE, FRAGMENT = 12, 13, 14, 15
local SOURCE, BINARY, GF256, QUERY = 0x0C, 0x0D, 0x0E, 0x0F
local SOURCE_HEADER, REPAIR_HEADER, QUERY_SIZE = 9, 13, 5
local NO_STRENGTH, MAX_STRENGTH, WORD = 0x3F, 64, 255
local SHORT_TYPES = {
  [SOURCE] = "Source", [BINARY] = "Binary repair", [GF256] = "GF(256) repair", [QUERY] = "Query",
}
local KINDS = {
  [0] = "Files", "Byte stream", "Datagrams", "Notice", "Report",
  [OUTLOOK] = "Outlook", [CROSS] = "Cross", [SIZES] = "Sizes",
  [PART_IDS] = "Part ids", [STANDING] = "Standing", [PREVIEW] = "Preview",
  [WINDOW] = "Window notice", [STATUS] = "Status", [CHALLENGE] = "Challenge",
  [FRAGMENT] = "Fragment",
}

local fields = {}

local function field(name, make, label, ...)
  fields[name] = make("fecd." .. name, label, ...)
  return fields[name]
end

local F = ProtoField
local TYPES = {
  u8 = { 1, F.uint8 }, u16 = { 2, F.uint16 }, u32 = { 4, F.uint32 }, u64 = { 8, F.uint64 },
  flag = { 1, F.bool }, single = { 4, F.float },
  b8 = { 8, F.bytes }, b12 = { 12, F.bytes }, b16 = { 16, F.bytes }, b32 = { 32, F.bytes },
  b4 = { 4, F.bytes }, b64 = { 64, F.bytes },
}

-- Registers a run of fixed fields, each given as { name, type, label, display options... }.
local function layout(prefix, rows)
  local result = { size = 0 }
  for i, row in ipairs(rows) do
    local size, make = TYPES[row[2]][1], TYPES[row[2]][2]
    local made = field(prefix .. row[1], make, table.unpack(row, 3))
    result[i] = { field = made, at = result.size, size = size }
    result.size = result.size + size
  end
  return result
end

field("version", F.uint8, "Version", base.HEX)
field("kind", F.uint8, "Kind", base.DEC, KINDS, KIND_BITS)
field("keyed", F.bool, "Keyed", 8, nil, SEALED)
field("again", F.bool, "Sent again", 8, nil, AGAIN)
field("signed", F.bool, "Signed", 8, nil, SIGNED)
field("compressed", F.bool, "Compressed", 8, nil, COMPRESSED)
field("code", F.uint8, "Code", base.HEX)
local POSITION = layout("", {
  { "left", "u8", "Packets left in the round" },
  { "k", "u16", "Source packets (K)" },
  { "width", "u16", "Width" },
  { "transfer", "u32", "Transfer", base.HEX },
  { "generation", "u32", "Generation" },
  { "index", "u32", "Index" },
  { "serial", "u32", "Serial" },
  { "header_check", "u32", "Header check", base.HEX },
})
field("report_size", F.uint16, "Longest packet of an answer")
field("fragment.count", F.uint8, "Fragments", base.DEC, nil, 0xF0)
field("fragment.kind", F.uint8, "Kind of the message", base.DEC, KINDS, KIND_BITS)
local FRAGMENT_BODY = layout("fragment.", { { "crc", "u32", "CRC-32 of the message", base.HEX } })
field("header_ok", F.bool, "Header intact")
field("repair", F.bool, "Repair packet")
field("payload", F.bytes, "Payload")
field("row_check", F.uint32, "Row check", base.HEX)
field("row_ok", F.bool, "Row intact")
field("session", F.bytes, "Session")
field("proof.path", F.bytes, "Path to the signed root")
local SIGNER = layout("proof.", { { "signer", "b32", "Signer" } })
local SIGNATURE = layout("proof.", { { "signature", "b64", "Signature, not verified" } })

local BLOCK = layout("block.", {
  { "content", "b16", "Content id" },
  { "total", "u32", "Generations in the content" },
  { "generation", "u32", "Generation" },
  { "part_first", "u32", "Part's first generation" },
  { "part_size", "u64", "Part size" },
  { "manifest_size", "u32", "Manifest size" },
  { "size", "u32", "Block size" },
  { "digest", "b32", "Digest" },
  { "part_digest", "b32", "Part digest" },
})
local PACKING = layout("block.", {
  { "packed_size", "u32", "Size as sent" },
  { "packed_digest", "b32", "Digest as sent" },
})
local RECORD = layout("record.", { { "size", "u16", "Sealed size" }, { "number", "u64", "Number" } })
local RECORD_BODY = layout("record.", {
  { "flags", "u8", "Flags", base.HEX },
  { "position", "u64", "Position" },
})
field("record.data", F.bytes, "Data")
local NOTICE_BODY = layout("notice.", {
  { "kind", "u8", "Kind of data", base.DEC, KINDS },
  { "ended", "flag", "Ended" },
  { "calibrated", "flag", "Calibrated" },
  { "total", "u64", "Total" },
  { "size", "u64", "Size" },
  { "files", "u32", "Files" },
  { "content", "b16", "Content id" },
  { "part_first", "u32", "Part's first generation" },
  { "part_generations", "u32", "Part's generations" },
  { "part_entries", "u32", "Part's entries" },
  { "frontier", "u32", "Frontier" },
  { "share", "single", "Share of receivers to report" },
})
field("notice.label", F.string, "Label")
local ACKNOWLEDGED = layout("notice.", { { "acknowledged", "b8", "Acknowledged" } })
local OUTLOOK_BODY = layout("outlook.", {
  { "series", "u64", "Series", base.HEX },
  { "number", "u64", "Number in the series" },
  { "repeats", "flag", "Has several passes" },
  { "resends", "flag", "Sends changed files again" },
  { "replaces", "flag", "Replaces earlier transfers" },
})
local WATCHER = layout("outlook.", {
  { "oldest", "u64", "Oldest that may be sent again" },
  { "age", "u64", "Age of the series in ms" },
})
local CROSS_LAYOUT = layout("layout.", {
  { "total", "u32", "Generations in the content" },
  { "k", "u16", "Largest K" },
  { "width", "u16", "Width" },
  { "spans", "u32", "Spans" },
  { "stripes", "u32", "Stripes in a span" },
  { "carriers", "u16", "Cross generations of a stripe" },
  { "cross_k", "u16", "K of a cross generation" },
})
local SIZE = layout("size.", {
  { "generation", "u32", "Short generation" },
  { "k", "u16", "Its source packets" },
})
local PART_ID = layout("part.", {
  { "first", "u32", "Part's first generation" },
  { "files", "b12", "Id of its files" },
  { "change", "b8", "Id of their change times" },
})
local STANDING_BODY = layout("standing.", { { "oldest", "u64", "Oldest that is queued" } })
local CLEARED = layout("standing.", { { "cleared", "b8", "Cleared" } })
local PREVIEW_BODY = layout("preview.", { { "start", "u32", "First generation with a file" } })
local PREVIEW_FILE = layout("preview.", {
  { "first", "u32", "File's first generation" },
  { "generations", "u32", "Its generations" },
  { "turn", "flag", "A small file comes next" },
  { "sparse", "flag", "Sparse" },
  { "name_size", "u16", "Name size" },
})
field("preview.name", F.string, "Name")
local REPORT_BODY = layout("report.", {
  { "receiver", "b8", "Receiver" },
  { "poll", "u32", "Poll" },
  { "done", "flag", "Done" },
  { "failed", "flag", "Failed" },
  { "congested", "flag", "Congested" },
  { "progress", "u64", "Progress" },
  { "loss", "single", "Loss" },
  { "arrival_rate", "single", "Arrival rate" },
})
field("report.name", F.string, "Name")
local NEED = layout("need.", {
  { "first", "u32", "Need from generation" },
  { "generations", "u16", "For generations" },
  { "lack", "u16", "Packets lacking in each" },
})
field("report.limit", F.uint32, "No room from generation")
field("report.declined", F.bool, "Left files out")
field("report.sent", F.uint32, "Packets known to be sent")
field("report.heard", F.uint32, "Packets heard")
field("report.gaps", F.uint32, "Gaps")
field("report.version", F.uint32, "Version", base.HEX)
field("report.arrived", F.uint32, "Packets arrived since the start")
field("report.repaired", F.uint32, "Packets repaired since the start")
field("report.generations", F.uint32, "Generations held")
field("report.trouble", F.uint32, "Trouble", base.DEC, {
  "Other", "Disk full", "Quota", "Not permitted", "Disk error", "Refused name", "Name taken",
  "Replay", "Source changed", "Output closed", "No data",
})
local COUNTED = {
  [0] = "report.limit", [2] = "report.sent", [3] = "report.heard", [4] = "report.gaps",
  [5] = "report.version", [6] = "report.arrived", [7] = "report.repaired",
  [8] = "report.generations", [9] = "report.trouble",
}
local CALL = layout("call.", {
  { "first", "u32", "First place" },
  { "last", "u32", "Last place" },
  { "count", "u8", "Receivers named" },
})
local CALLED = layout("call.", { { "named", "b8", "Named" } })
local OFFER = layout("offer.", {
  { "tree", "b4", "Tree" },
  { "version", "b32", "Version" },
  { "run", "u64", "Run", base.HEX },
  { "since", "u64", "Since, in nanoseconds" },
  { "sent", "u64", "Sent, in nanoseconds" },
  { "place", "b8", "Place" },
})
local LEVEL = layout("offer.", { { "acknowledged", "b8", "Acknowledged" } })
local MIRROR_REMARK = 10
local MIRROR = layout("mirror.", {
  { "held", "b8", "Version held" },
  { "lacking", "u64", "Bytes lacking" },
})
field("mirror.wants", F.bytes, "Wants")
field("inner.strength", F.uint8, "Strength")
field("inner.parity", F.bytes, "Parity")
field("short.type", F.uint8, "Type", base.HEX, SHORT_TYPES)
field("short.number", F.uint24, "Number")
field("short.count", F.uint16, "Rows in the window", base.DEC, nil, 0x07FF)
field("short.fresh", F.uint16, "Fresh rows", base.DEC, nil, 0xF800)
field("short.serial", F.uint16, "Serial")
field("short.check", F.uint8, "Header check", base.HEX)
-- The prefixes of a window's records.
local OF_BYTES = layout("piece.", { { "offset", "u64", "Offset" } })
local OF_DATAGRAMS = layout("piece.", { { "mark", "u8", "Mark", base.HEX } })
local OF_TUNNEL = { OF_DATAGRAMS[1], size = 4 }
OF_TUNNEL[2] = { field = field("piece.flow", F.uint24, "Flow"), at = 1, size = 3 }
field("piece.first", F.bool, "First piece", 8, nil, 1)
field("piece.last", F.bool, "Last piece", 8, nil, 2)
field("piece.datagram", F.uint8, "Datagram, modulo 64", base.DEC, nil, 0xFC)
field("piece.data", F.bytes, "Data")
local WINDOW_BODY = layout("window.", {
  { "kind", "u8", "Kind of data", base.DEC, KINDS },
  { "ending", "u8", "Ending", base.DEC, { [0] = "Not yet", "Whole", "Cut short" } },
  { "packet_size", "u16", "Packet size" },
  { "latency", "u32", "Latency in microseconds" },
  { "sources", "u64", "Source packets sent" },
  { "repairs", "u64", "Repair packets sent" },
  { "position", "u64", "Position" },
})
local STATUS_BODY = layout("status.", {
  { "closing", "flag", "Closing" },
  { "packet_size", "u16", "Packet size" },
  { "latency", "u32", "Latency in microseconds" },
  { "cookie", "b8", "Cookie" },
  { "sources", "u64", "Source packets sent" },
  { "recoverable", "u16", "Of those, recoverable" },
  { "repairs", "u16", "Repair packets sent, low bits" },
  { "position", "u8", "Position, low bits" },
  { "peer", "u32", "Peer's transfer", base.HEX },
  { "echo", "u32", "Echo" },
  { "held", "u32", "Held in microseconds" },
  { "heard_up_to", "u64", "Heard up to" },
  { "expected", "u32", "Packets expected" },
  { "intact", "u32", "Packets intact" },
  { "gaps", "u32", "Gaps" },
})
local HOLE = layout("hole.", {
  { "below", "u16", "Hole starts below that by" },
  { "length", "u16", "Its length" },
})
field("status.spacing", F.uint16, "Spacing in hundredths of a second")
field("status.changes_keys", F.bool, "Can change keys")
local CHALLENGE_BODY = layout("challenge.", {
  { "cookie", "b8", "Cookie" },
  { "echo", "u32", "Echo" },
})
fecd.fields = fields

local function problem(name, text, group)
  return ProtoExpert.new("fecd." .. name, text, group, expert.severity.WARN)
end
local bad_header = problem("bad_header", "The header is damaged", expert.group.CHECKSUM)
local bad_row = problem("bad_row", "The row is damaged", expert.group.CHECKSUM)
local bad_length = problem("bad_length", "The length is wrong", expert.group.PROTOCOL)
fecd.experts = { bad_header, bad_row, bad_length }

local band, bxor, rshift = bit.band, bit.bxor, bit.rshift
local CRC_TABLE = {}
for byte = 0, 255 do
  local value = byte
  for _ = 1, 8 do
    value = bxor(rshift(value, 1), band(value, 1) * 0x82F63B78)
  end
  CRC_TABLE[byte] = value
end

local function crc32c(value, range)
  local bytes = range:raw()
  for i = 1, #bytes do
    value = bxor(CRC_TABLE[band(bxor(value, bytes:byte(i)), 0xFF)], rshift(value, 8))
  end
  return value
end

local function header_intact(tvb, at)
  if tvb:len() - at < HEADER or tvb(at, 1):uint() ~= VERSION then return false end
  return bxor(crc32c(-1, tvb(at, 24)), -1, tvb(at + 24, 4):le_int()) == 0
end

-- Returns the offset after the fields, or nil if they do not fit.
local function add_layout(tree, range, at, rows)
  if at + rows.size > range:len() then return nil end
  for _, row in ipairs(rows) do
    tree:add_le(row.field, range:range(at + row.at, row.size))
  end
  return at + rows.size
end

local function add_session(tree, payload, at)
  if at + SESSION + TAG <= payload:len() then
    tree:add(fields.session, payload:range(at, SESSION))
  end
end

-- A hole of no length is a remark.
local function add_holes(tree, message, at)
  while at and at + HOLE.size <= message:len() do
    local below = message:range(at, 2)
    if message:range(at + 2, 2):le_uint() > 0 then
      add_layout(tree, message, at, HOLE)
    elseif below:le_uint() == 0xFFFF then
      tree:add(fields["status.changes_keys"], below, true)
    else
      tree:add_le(fields["status.spacing"], below)
    end
    at = at + HOLE.size
  end
end

-- How a host stands with a mirror takes up the rest of its report.
local function add_mirror(tree, message, at, size)
  if size < MIRROR.size or at + size > message:len() then return end
  tree = tree:add(message:range(at, size), "Mirror")
  at, size = add_layout(tree, message, at, MIRROR), size - MIRROR.size
  if size > 0 then tree:add(fields["mirror.wants"], message:range(at, size)) end
end

local function add_items(tree, message, at, item)
  while at do
    local remark = item == NEED and at + NEED.size <= message:len()
      and message:range(at + 4, 2):le_uint() == 0 and message:range(at + 6, 2):le_uint()
    if COUNTED[remark] then
      tree:add_le(fields[COUNTED[remark]], message:range(at, 4))
    elseif remark == 1 then
      tree:add(fields["report.declined"], message:range(at, NEED.size), true)
    elseif remark == MIRROR_REMARK then
      return add_mirror(tree, message, at + NEED.size, message:range(at, 4):le_uint())
    end
    at = remark and at + NEED.size or add_layout(tree, message, at, item)
  end
end

-- Notices and reports share a shape: fixed fields, a counted name, then items of one size.
local function add_control(tree, message, fixed, name, item)
  if message:len() <= fixed.size then return end
  local at = add_layout(tree, message, 0, fixed) + 1
  local size = message:range(at - 1, 1):uint()
  if at + size > message:len() then return end
  if size > 0 then tree:add_packet_field(fields[name], message:range(at, size), ENC_UTF_8) end
  add_items(tree, message, at + size, item)
end

-- An outlook may end after its flags, and a layout of zeros stands for no cross code.
local function add_outlook(tree, message)
  local at = add_layout(tree, message, 0, OUTLOOK_BODY)
  at = at and add_layout(tree, message, at, WATCHER)
  if not at or at + CROSS_LAYOUT.size > message:len() then return end
  local range = message:range(at, CROSS_LAYOUT.size)
  if range:bytes():raw() ~= string.rep("\0", CROSS_LAYOUT.size) then
    add_layout(tree:add(range, "Cross code"), message, at, CROSS_LAYOUT)
  end
  at = at + CROSS_LAYOUT.size
  if at + CALL.size > message:len() then return end
  local size = CALL.size + CALLED.size * message:range(at + CALL.size - 1, 1):uint()
  if at + size > message:len() then return end
  local call = message:range(at, size):tvb()
  tree = tree:add(message:range(at, size), "Roll call")
  add_items(tree, call, add_layout(tree, call, 0, CALL), CALLED)
  at = at + size
  if at + OFFER.size > message:len() then return end
  tree = tree:add(message:range(at), "Offer")
  add_items(tree, message, add_layout(tree, message, at, OFFER), LEVEL)
end

local function add_preview(tree, message)
  local at = add_layout(tree, message, 0, PREVIEW_BODY)
  at = at and add_layout(tree, message, at, PREVIEW_FILE)
  while at do
    local size = message:range(at - 2, 2):le_uint()
    if at + size > message:len() then return end
    if size > 0 then
      tree:add_packet_field(fields["preview.name"], message:range(at, size), ENC_UTF_8)
    end
    at = add_layout(tree, message, at + size, PREVIEW_FILE)
  end
end

local function add_message(tree, message, kind)
  if kind == NOTICE then
    add_control(tree, message, NOTICE_BODY, "notice.label", ACKNOWLEDGED)
  elseif kind == REPORT then
    add_control(tree, message, REPORT_BODY, "report.name", NEED)
  elseif kind == OUTLOOK then
    add_outlook(tree, message)
  elseif kind == SIZES then
    add_items(tree, message, 0, SIZE)
  elseif kind == PART_IDS then
    add_items(tree, message, 0, PART_ID)
  elseif kind == STANDING then
    add_items(tree, message, add_layout(tree, message, 0, STANDING_BODY), CLEARED)
  elseif kind == PREVIEW then
    add_preview(tree, message)
  elseif kind == WINDOW then
    add_layout(tree, message, 0, WINDOW_BODY)
  elseif kind == STATUS then
    add_holes(tree, message, add_layout(tree, message, 0, STATUS_BODY))
  elseif kind == CHALLENGE then
    add_layout(tree, message, 0, CHALLENGE_BODY)
  end
end

local function add_record(tree, payload, keyed)
  local at = add_layout(tree, payload, 0, RECORD)
  if not at then return end
  if keyed then return add_session(tree, payload, at) end
  local size = payload:range(0, 2):le_uint() - RECORD_BODY.size - DIGEST
  at = add_layout(tree, payload, at, RECORD_BODY)
  if at and size > 0 and at + size <= payload:len() then
    tree:add(fields["record.data"], payload:range(at, size))
  end
end

local function add_head(tree, payload, at, compressed)
  at = add_layout(tree, payload, at, BLOCK)
  if at and compressed then return add_layout(tree, payload, at, PACKING) end
  return at
end

-- A small packet has only the start of a head's proof.
local function add_signed(tree, payload, kind, compressed)
  add_session(tree, payload, 0)
  local at = payload:len() - DIGEST - SIGNATURE.size - SIGNER.size
  if kind == FILES then
    at = add_head(tree, payload, SESSION, compressed)
    if not at or at + PATH > payload:len() then return end
    tree:add(fields["proof.path"], payload:range(at, PATH))
    at = at + PATH
  elseif at > SESSION then
    add_message(tree, payload:range(SESSION, at - SESSION), kind)
  else
    return
  end
  at = add_layout(tree, payload, at, SIGNER)
  if at then add_layout(tree, payload, at, SIGNATURE) end
end

local function add_contents(tree, payload, kind, keyed, signed, compressed, index)
  if kind == CROSS or (kind == FILES and index > 0) then return end
  if kind == FRAGMENT then
    add_layout(tree, payload, 0, FRAGMENT_BODY)
  elseif kind ~= FILES and kind < NOTICE then
    add_record(tree, payload, keyed)
  elseif keyed then
    add_session(tree, payload, 0)
  elseif signed then
    add_signed(tree, payload, kind, compressed)
  elseif kind == FILES then
    add_head(tree, payload, 0, compressed)
  elseif payload:len() > DIGEST then
    add_message(tree, payload:range(0, payload:len() - DIGEST), kind)
  end
end

-- By transfer, the prefix of a window's records, once an unkeyed notice or status has told it.
local prefixes = {}
function fecd.init() prefixes = {} end

local function note_prefix(transfer, kind, payload)
  if kind == STATUS then
    prefixes[transfer] = OF_TUNNEL
  elseif kind == WINDOW then
    prefixes[transfer] = ({ OF_BYTES, OF_DATAGRAMS })[payload:range(0, 1):uint()]
  end
end

local function code_name(code)
  if code < 2 then return code == 0 and "rlc" or "rlc256" end
  return string.format("RM(%d, %d)", band(code, 15), rshift(code, 4))
end

-- `size` is the packet's length on the wire, of which a capture may hold less.
local function add_packet(root, tvb, at, size, intact)
  local packet = tvb(at, math.min(size, tvb:len() - at))
  local tree = root:add(fecd, packet)
  local function number(offset, length) return packet:range(offset, length):le_uint() end
  local kind, keyed = band(number(1, 1), KIND_BITS), number(1, 1) >= SEALED
  local signed = band(number(1, 1), SIGNED) ~= 0
  local compressed = band(number(1, 1), COMPRESSED) ~= 0
  local k, index = number(4, 2), number(16, 4)
  local coded = kind < NOTICE or kind == CROSS
  local repair = coded and k > 0 and index >= k

  tree:add(fields.version, packet:range(0, 1))
  tree:add(fields.kind, packet:range(1, 1))
  tree:add(fields.keyed, packet:range(1, 1))
  tree:add(fields.again, packet:range(1, 1))
  tree:add(fields.signed, packet:range(1, 1))
  tree:add(fields.compressed, packet:range(1, 1))
  local code = tree:add(fields.code, packet:range(2, 1))
  if coded and k > 0 then code:append_text(" (" .. code_name(number(2, 1)) .. ")") end
  if kind == FRAGMENT then
    code:add(fields["fragment.count"], packet:range(2, 1))
    code:add(fields["fragment.kind"], packet:range(2, 1))
  end
  add_layout(tree, packet, 3, POSITION)
  if not coded and k > 0 then tree:add_le(fields.report_size, packet:range(4, 2)) end
  tree:add(fields.header_ok, packet:range(24, 4), intact):set_generated()
  if not intact then
    tree:add_proto_expert_info(bad_header)
    return "Damaged header"
  end

  local summary = string.format("%s %08x", KINDS[kind] or "Unknown kind", number(8, 4))
  if coded then
    tree:add(fields.repair, packet:range(16, 4), repair):set_generated()
    local role = repair and "repair" or "source"
    summary = string.format("%s generation %d %s %d", summary, number(12, 4), role, index)
  end
  if band(number(1, 1), AGAIN) ~= 0 then summary = summary .. " (sent again)" end
  if signed then summary = summary .. " (signed)" end
  if compressed then summary = summary .. " (compressed)" end
  tree:append_text(", " .. summary)
  if size ~= HEADER + number(6, 2) or size <= HEADER + CRC then
    tree:add_proto_expert_info(bad_length)
    return summary .. " [wrong length]"
  end
  if packet:len() < size then return summary .. " [not all captured]" end

  local payload, check = packet:range(HEADER, size - HEADER - CRC), packet:range(size - CRC, CRC)
  local row_ok = bxor(crc32c(0, payload), packet:range(24, 4):le_int(), check:le_int()) == 0
  local contents = tree:add(fields.payload, payload)
  tree:add_le(fields.row_check, check)
  tree:add(fields.row_ok, check, row_ok):set_generated()
  if not row_ok then
    tree:add_proto_expert_info(bad_row)
    return summary .. " [damaged]"
  end
  if not keyed then note_prefix(number(8, 4), kind, payload) end
  if not repair then add_contents(contents, payload, kind, keyed, signed, compressed, index) end
  return summary
end

-- The size of the short header at this offset, or nil if there is no room for such a packet.
local function short_header(tvb, at)
  local first = at < tvb:len() and tvb(at, 1):uint() or 0
  local size = first == SOURCE and SOURCE_HEADER or REPAIR_HEADER
  return first >= SOURCE and first <= GF256 and at + size + CRC < tvb:len() and size or nil
end

-- The CRC of a short header, or nil if its low byte does not end that header.
local function short_check(tvb, at)
  local size = short_header(tvb, at)
  local check = size and bxor(crc32c(-1, tvb(at, size - 1)), -1)
  return check and band(check, 0xFF) == tvb(at + size - 1, 1):uint() and check or nil
end

-- A source packet's row starts with a size that is not sent.
local function short_row_intact(tvb, at, size)
  local header, value = short_header(tvb, at), 0
  local length = size - header - CRC
  if header == SOURCE_HEADER then
    value = CRC_TABLE[band(length, 0xFF)]
    value = bxor(CRC_TABLE[band(bxor(value, rshift(length, 8)), 0xFF)], rshift(value, 8))
  end
  value = crc32c(value, tvb(at + header, length))
  return bxor(value, short_check(tvb, at), tvb(at + size - CRC, CRC):le_int()) == 0
end

local function add_piece(tree, record, prefix)
  local size = record:len() - prefix.size - DIGEST
  if size < 0 then return end
  add_layout(tree, record, 0, prefix)
  for _, name in ipairs(prefix == OF_BYTES and {} or { "first", "last", "datagram" }) do
    tree:add(fields["piece." .. name], record:range(0, 1))
  end
  if size > 0 then tree:add(fields["piece.data"], record:range(prefix.size, size)) end
end

local function add_short(root, tvb, at, size)
  local packet = tvb(at, math.min(size, tvb:len() - at))
  local tree, header = root:add(fecd, packet), short_header(tvb, at)
  local intact = short_check(tvb, at) ~= nil and size > header + CRC
  tree:add(fields["short.type"], packet:range(0, 1))
  tree:add(fields.header_ok, packet:range(0, 1), intact):set_generated()
  if not intact then
    tree:add_proto_expert_info(bad_header)
    return "Damaged header"
  end

  local function number(offset, length) return packet:range(offset, length):le_uint() end
  local name, repair = SHORT_TYPES[number(0, 1)], header == REPAIR_HEADER
  local summary = string.format("%s %08x number %d", name, number(1, 4), number(5, 3))
  tree:add_le(fields.transfer, packet:range(1, 4))
  tree:add_le(fields["short.number"], packet:range(5, 3))
  if repair then
    tree:add_le(fields["short.count"], packet:range(8, 2))
    tree:add_le(fields["short.fresh"], packet:range(8, 2))
    tree:add_le(fields["short.serial"], packet:range(10, 2))
    summary = string.format("%s window %d", summary, band(number(8, 2), 0x07FF))
  end
  tree:add(fields["short.check"], packet:range(header - 1, 1))
  tree:add(fields.repair, packet:range(0, 1), repair):set_generated()
  tree:append_text(", " .. summary)
  if packet:len() < size then return summary .. " [not all captured]" end

  local payload, check = packet:range(header, size - header - CRC), packet:range(size - CRC, CRC)
  local row_ok, prefix = short_row_intact(tvb, at, size), prefixes[number(1, 4)]
  local contents = tree:add(fields.payload, payload)
  tree:add_le(fields.row_check, check)
  tree:add(fields.row_ok, check, row_ok):set_generated()
  if not row_ok then
    tree:add_proto_expert_info(bad_row)
    return summary .. " [damaged]"
  end
  if prefix and not repair then add_piece(contents, payload, prefix) end
  return summary
end

-- A short packet does not say its length. In a train, that is the least distance between two
-- intact headers of its transfer.
local function short_stride(tvb)
  local bytes, step, last = tvb:raw(), tvb:reported_len(), 0
  local transfer = bytes:sub(2, 5)
  local found = bytes:find(transfer, SOURCE_HEADER + CRC + 3, true)
  while found do
    local at = found - 2
    if at - last > SOURCE_HEADER + CRC and short_check(tvb, at) then
      step, last = math.min(step, at - last), at
    end
    found = bytes:find(transfer, found + 1, true)
  end
  return step
end

-- Like add_query and add_train, it returns the first packet's summary and the number of packets.
local function add_short_train(root, tvb)
  local step, count, summary = short_stride(tvb), 0, nil
  for at = 0, tvb:len() - 1, step do
    local text = add_short(root, tvb, at, math.min(step, tvb:reported_len() - at))
    count, summary = count + 1, summary or text
  end
  return summary, count
end

local function add_query(root, tvb)
  local tree = root:add(fecd, tvb())
  tree:add(fields["short.type"], tvb(0, 1))
  tree:add_le(fields.transfer, tvb(1, 4))
  return string.format("Query %08x", tvb(1, 4):le_uint()), 1
end

-- With segmentation offload a capture shows a train of packets as one datagram. All but the last
-- have one size, which the first intact header gives.
local function stride(tvb)
  if header_intact(tvb, 0) then return HEADER + tvb(6, 2):le_uint() end
  local bytes, at = tvb:raw(), 1
  while true do
    at = bytes:find(string.char(VERSION), at + 1, true)
    if not at then return tvb:reported_len() end
    if header_intact(tvb, at - 1) then
      local size = HEADER + tvb(at + 5, 2):le_uint()
      return (at - 1) % size == 0 and size or at - 1
    end
  end
end

local function add_train(root, tvb)
  local total, step = tvb:reported_len(), stride(tvb)
  local at, count, summary = 0, 0, nil
  while tvb:len() - at >= HEADER do
    local intact, rest = header_intact(tvb, at), total - at
    local size = intact and HEADER + tvb(at + 6, 2):le_uint() or step
    if rest - size < HEADER then size = rest end
    local text = add_packet(root, tvb, at, size, intact)
    at, count, summary = at + size, count + 1, summary or text
  end
  return summary, count
end

-- The packet within a protected one, its strength, and the size of the protected one.
local function unprotect(tvb, at)
  local size = tvb:len() - at
  local strength = size > 1 and tvb(at, 1):uint() - NO_STRENGTH or 0
  if strength < 1 or strength > MAX_STRENGTH or header_intact(tvb, at) then return end
  if header_intact(tvb, at + 1) then -- in a train, only the header tells where it ends
    local inside = HEADER + tvb(at + 7, 2):le_uint()
    size = math.min(size, inside + 1 + 2 * strength * math.ceil((inside + 1) / (WORD - 2 * strength)))
  end
  local inside = size - 1 - 2 * strength * math.ceil(size / WORD)
  if inside > 0 then return tvb(at + 1, inside):tvb(), strength, size end
end

local function adder(tvb)
  local is_query = tvb:len() == QUERY_SIZE and tvb(0, 1):uint() == QUERY
  return is_query and add_query or short_header(tvb, 0) and add_short_train
    or tvb:len() >= HEADER and add_train
end

-- Nothing is corrected, so the checks show the packet as it came.
local function add_protected_train(root, tvb)
  local at, count, first = 0, 0, nil
  while true do
    local inside, strength, size = unprotect(tvb, at)
    local add = inside and adder(inside)
    if not add then return first or "Protected packet, cut short", count end
    local tree = root:add(fecd, tvb(at, size), "fecd inner code")
    tree:add(fields["inner.strength"], tvb(at, 1), strength)
    tree:add(fields["inner.parity"], tvb(at + 1 + inside:len(), size - 1 - inside:len()))
    local summary = add(root, inside)
    at, count, first = at + size, count + 1, first or summary
  end
end

function fecd.dissector(tvb, pinfo, root)
  local add = unprotect(tvb, 0) and add_protected_train or adder(tvb)
  if not add then return 0 end
  local summary, count = add(root, tvb)
  pinfo.cols.protocol = "fecd"
  pinfo.cols.info = count > 1 and string.format("%s, and %d more", summary, count - 1) or summary
  return tvb:len()
end

-- A short header's check is too weak to go by alone.
local function starts_with_short_packet(tvb)
  local size = short_check(tvb, 0) and short_stride(tvb)
  if not size or size > tvb:len() or size <= short_header(tvb, 0) + CRC then return false end
  return short_row_intact(tvb, 0, size)
end

-- One intact header claims the conversation, so that later damaged ones are shown too.
fecd:register_heuristic("udp", function(tvb, pinfo, root)
  local first = unprotect(tvb, 0) or tvb
  if not (header_intact(first, 0) or starts_with_short_packet(first)) then return false end
  pinfo.conversation = fecd
  fecd.dissector(tvb, pinfo, root)
  return true
end)
DissectorTable.get("udp.port"):add_for_decode_as(fecd)
