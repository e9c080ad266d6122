/* A blade's pool, and the messages between hosts and blades. */
#include "proto/arena_format.h"
#include "proto/wire.h"
#include "released/pin.h"

PIN_VALUE(ARENA_MAGIC, 0x414e455241424d00);
PIN_VALUE(ARENA_MAGIC_UNBORN, 0x3f4e455241424d00);
PIN_VALUE(ARENA_VERSION, 1);
PIN_VALUE(ARENA_CHUNK_BYTES, 32768);
PIN_VALUE(ARENA_SEGMENT_CHUNKS, 4096);
PIN_VALUE(ARENA_DIRECTORY_OFFSET, 16384);
PIN_VALUE(ARENA_STEP_BYTES, 128);
PIN_VALUE(ARENA_MAX_PACKED_BYTES, 3584);
PIN_VALUE(ARENA_KIND_SHIFT, 28);
PIN_VALUE(SLOT_GENERATION_MASK, 0x3ffff);
PIN_VALUE(WIRE_MAGIC, 0x6564616c626d656d);
PIN_VALUE(WIRE_VERSION, 1);
PIN_VALUE(WIRE_BATCH_PAGES, 64);
PIN_VALUE(WIRE_MAX_GREETING, 512);
PIN_VALUE(WIRE_MAX_BODY, 270336);
PIN_VALUE(WIRE_DEDUP, 1);
PIN_VALUE(WIRE_HAS_REMOTES, 1);

PIN_VALUE(ARENA_SLOTS, 1);
PIN_VALUE(ARENA_REFERENCES, 2);
PIN_VALUE(ARENA_KEYSPACES, 3);

PIN_VALUE(WIRE_HELLO, 1);
PIN_VALUE(WIRE_REFUSAL, 2);
PIN_VALUE(WIRE_WELCOME, 3);
PIN_VALUE(WIRE_PUT, 4);
PIN_VALUE(WIRE_GET, 5);
PIN_VALUE(WIRE_DROP, 6);
PIN_VALUE(WIRE_RESULTS, 7);
PIN_VALUE(WIRE_STATUS, 8);
PIN_VALUE(WIRE_ARENA, 9);
PIN_VALUE(WIRE_RELEASE, 10);
PIN_VALUE(WIRE_STAT, 11);
PIN_VALUE(WIRE_SET_CAPACITY, 12);
PIN_VALUE(WIRE_FORGET, 13);
PIN_VALUE(WIRE_ANSWER, 14);

PIN_VALUE(WIRE_WRITER, 1);
PIN_VALUE(WIRE_READER, 2);
PIN_VALUE(WIRE_ADMIN, 3);

PIN_VALUE(WIRE_OK, 0);
PIN_VALUE(WIRE_FULL, 1);
PIN_VALUE(WIRE_ABSENT, 2);
PIN_VALUE(WIRE_DAMAGED, 3);

PIN_SIZE(arena_header, 64);
PIN_FIELD(arena_header, magic, 0, 8);
PIN_FIELD(arena_header, version, 8, 8);
PIN_FIELD(arena_header, incarnation, 16, 8);
PIN_FIELD(arena_header, check, 24, 8);
PIN_FIELD(arena_header, file_chunks, 32, 8);
PIN_FIELD(arena_header, used_chunks, 40, 8);
PIN_FIELD(arena_header, reference_count, 48, 8);
PIN_FIELD(arena_header, read_delay_ns, 56, 8);

PIN_SIZE(arena_slot, 16);
PIN_FIELD(arena_slot, word, 0, 8);
PIN_FIELD(arena_slot, checksum, 8, 8);

PIN_SIZE(arena_reference, 16);
PIN_FIELD(arena_reference, word, 0, 8);
PIN_FIELD(arena_reference, key, 8, 8);

PIN_SIZE(arena_keyspace, 256);
PIN_FIELD(arena_keyspace, check, 0, 8);
PIN_FIELD(arena_keyspace, host_id, 8, 8);
PIN_FIELD(arena_keyspace, group, 16, 8);
PIN_FIELD(arena_keyspace, dedup, 24, 8);
PIN_FIELD(arena_keyspace, tenant, 32, 64);
PIN_FIELD(arena_keyspace, host_name, 96, 64);

PIN_SIZE(wire_header, 16);
PIN_FIELD(wire_header, type, 0, 2);
PIN_FIELD(wire_header, count, 2, 2);
PIN_FIELD(wire_header, length, 4, 4);
PIN_FIELD(wire_header, id, 8, 8);

PIN_SIZE(wire_hello, 120);
PIN_FIELD(wire_hello, magic, 0, 8);
PIN_FIELD(wire_hello, version, 8, 4);
PIN_FIELD(wire_hello, role, 12, 4);
PIN_FIELD(wire_hello, host_id, 16, 8);
PIN_FIELD(wire_hello, session, 24, 8);
PIN_FIELD(wire_hello, min_bytes, 32, 8);
PIN_FIELD(wire_hello, max_bytes, 40, 8);
PIN_FIELD(wire_hello, weight, 48, 8);
PIN_FIELD(wire_hello, name, 56, 64);

PIN_SIZE(wire_status, 32);
PIN_FIELD(wire_status, capacity_bytes, 0, 8);
PIN_FIELD(wire_status, grant_bytes, 8, 8);
PIN_FIELD(wire_status, used_bytes, 16, 8);
PIN_FIELD(wire_status, room_bytes, 24, 8);

PIN_SIZE(wire_welcome, 56);
PIN_FIELD(wire_welcome, incarnation, 0, 8);
PIN_FIELD(wire_welcome, session, 8, 8);
PIN_FIELD(wire_welcome, status, 16, 32);
PIN_FIELD(wire_welcome, pool, 48, 8);

PIN_SIZE(wire_batch, 16);
PIN_FIELD(wire_batch, group, 0, 8);
PIN_FIELD(wire_batch, flags, 8, 8);

PIN_SIZE(wire_item, 16);
PIN_FIELD(wire_item, key, 0, 8);
PIN_FIELD(wire_item, checksum, 8, 8);

PIN_SIZE(wire_results, 40);
PIN_FIELD(wire_results, status, 0, 32);
PIN_FIELD(wire_results, flags, 32, 8);

PIN_SIZE(wire_result, 16);
PIN_FIELD(wire_result, code, 0, 8);
PIN_FIELD(wire_result, place, 8, 8);

PIN_SIZE(wire_window, 16);
PIN_FIELD(wire_window, address, 0, 8);
PIN_FIELD(wire_window, key, 8, 8);

PIN_SIZE(wire_remote, 40);
PIN_FIELD(wire_remote, slot_word, 0, 8);
PIN_FIELD(wire_remote, record, 8, 16);
PIN_FIELD(wire_remote, data, 24, 16);

#if __has_include(<rdma/fabric.h>)
#include "net/fabric_parts.h"

PIN_FIELD(fabric_packet, credits, 0, 4);
PIN_FIELD(fabric_packet, is_data, 4, 4);
PIN_FIELD(fabric_packet, payload, 8, 36864);
#endif
