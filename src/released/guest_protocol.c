/* What a host shares and exchanges with its guests. */
#include "proto/channel.h"
#include "proto/control.h"
#include "proto/policy.h"
#include "proto/ticket.h"
#include "released/pin.h"

PIN_VALUE(GUEST_PROTOCOL, 1);
PIN_VALUE(CONTROL_PROTOCOL, 1);
PIN_VALUE(GREETING_MAGIC, 0x6c626d00);
PIN_VALUE(PAGE_BYTES, 4096);
PIN_VALUE(RECORD_LIMIT, 0x10000000);
PIN_VALUE(RECORD_LOST, 0xffffffff);
PIN_VALUE(RECORD_TWIN, 0xffffffff);
PIN_VALUE(REQUEST_PAGES, 64);
PIN_VALUE(SHARE_PAGES, 512);
PIN_VALUE(STORE_REQUESTS, 4);
PIN_VALUE(READ_REQUESTS, 8);
PIN_VALUE(SHARE_REQUEST, 12);
PIN_VALUE(HINT_COUNT, 1024);
PIN_VALUE(HOLD_LIMIT, 0x10000000);
PIN_VALUE(HOLD_BLOCK, 4096);
PIN_VALUE(GUEST_ARENAS, 16);
PIN_VALUE(LATENCY_BUCKETS, 22);
PIN_VALUE(DISTANCE_BUCKETS, 128);

PIN_VALUE(VERB_STORE, 0);
PIN_VALUE(VERB_FETCH, 1);
PIN_VALUE(VERB_FILL, 2);
PIN_VALUE(VERB_OFFER, 3);
PIN_VALUE(VERB_SHARE, 4);

PIN_VALUE(PHASE_IDLE, 0);
PIN_VALUE(PHASE_ASKED, 1);
PIN_VALUE(PHASE_ANSWERED, 2);

PIN_VALUE(POLICY_ADAPTIVE, 0);
PIN_VALUE(POLICY_CLOCK, 1);
PIN_VALUE(POLICY_ROUND_ROBIN, 2);

PIN_VALUE(STAT_FAULTS, 0);
PIN_VALUE(STAT_REMOTE_READS, 1);
PIN_VALUE(STAT_REMOTE_WRITES, 2);
PIN_VALUE(STAT_EVICTIONS, 3);
PIN_VALUE(STAT_COW_BREAKS, 4);
PIN_VALUE(STAT_PINNED_SKIPS, 5);
PIN_VALUE(STAT_VICTIM_SELECTION_NS, 6);
PIN_VALUE(STAT_STALL_NS, 7);
PIN_VALUE(STAT_SCAN_CPU_NS, 8);
PIN_VALUE(STAT_SCANNED_PAGES, 9);
PIN_VALUE(STAT_MANAGED, 10);
PIN_VALUE(STAT_LOCAL, 11);
PIN_VALUE(STAT_SHARED, 12);
PIN_VALUE(STAT_REMOTE, 13);
PIN_VALUE(STAT_ZERO_SAVED, 14);
PIN_VALUE(STAT_UNSHARED, 15);
PIN_VALUE(STAT_TABLES, 16);
PIN_VALUE(STAT_COUNT, 17);

PIN_VALUE(GREETING_ADMIT, 0);
PIN_VALUE(GREETING_JOIN, 1);
PIN_VALUE(GREETING_REJOIN, 2);
PIN_VALUE(GREETING_CLONE, 3);
PIN_VALUE(GREETING_UNMANAGED, 4);

PIN_VALUE(WELCOME_LEASE, 0);
PIN_VALUE(WELCOME_RECORDS, 1);
PIN_VALUE(WELCOME_FRAMES, 2);
PIN_VALUE(WELCOME_DEVICE, 3);

PIN_VALUE(NOTE_DOORBELL, 0);
PIN_VALUE(NOTE_USERFAULTFD, 1);
PIN_VALUE(NOTE_ARENA, 2);

PIN_SIZE(record, 32);
PIN_FIELD(record, checksum, 0, 8);
PIN_FIELD(record, place, 8, 8);
PIN_FIELD(record, arena, 16, 4);
PIN_FIELD(record, filled, 20, 2);
PIN_FIELD(record, is_frame, 22, 2);
PIN_FIELD(record, deposit, 24, 4);
PIN_FIELD(record, references, 28, 4);

PIN_SIZE(request_item, 12);
PIN_FIELD(request_item, hold, 0, 4);
PIN_FIELD(request_item, flags, 4, 4);
PIN_FIELD(request_item, record, 8, 4);

PIN_SIZE(request, 6160);
PIN_FIELD(request, phase, 0, 4);
PIN_FIELD(request, verb, 4, 4);
PIN_FIELD(request, count, 8, 4);
PIN_FIELD(request, remote_reads, 12, 4);
PIN_FIELD(request, items, 16, 6144);

PIN_SIZE(offer, 6152);
PIN_FIELD(offer, first_page, 0, 8);
PIN_FIELD(offer, hashes, 8, 4096);
PIN_FIELD(offer, answers, 4104, 2048);

PIN_FIELD(terms, allowance, 0, 8);
PIN_FIELD(terms, spare, 8, 8);
PIN_FIELD(terms, keep_copies, 16, 4);
PIN_FIELD(terms, scan_ppm, 20, 4);

PIN_SIZE(hint, 16);
PIN_FIELD(hint, first_page, 0, 8);
PIN_FIELD(hint, count, 8, 8);

PIN_SIZE(hints, 16392);
PIN_FIELD(hints, written, 0, 4);
PIN_FIELD(hints, read, 4, 4);
PIN_FIELD(hints, ring, 8, 16384);

PIN_SIZE(stats, 1352);
PIN_FIELD(stats, values, 0, 136);
PIN_FIELD(stats, latency_counts, 136, 176);
PIN_FIELD(stats, latency_sum_ns, 312, 8);
PIN_FIELD(stats, distance_counts, 320, 1024);
PIN_FIELD(stats, distance_evictions, 1344, 8);

PIN_SIZE(dead_holds, 33562624);
PIN_FIELD(dead_holds, blocks, 0, 8192);
PIN_FIELD(dead_holds, marks, 8192, 33554432);

PIN_SIZE(channel, 38903808);
PIN_VALUE(offsetof(struct channel, terms), 0); /* it may grow into the padding after it */
PIN_FIELD(channel, hazard, 64, 8);
PIN_FIELD(channel, victim_ns, 72, 8);
PIN_FIELD(channel, out_of_room, 80, 4);
PIN_FIELD(channel, watching, 84, 4);
PIN_FIELD(channel, stats, 88, 1352);
PIN_FIELD(channel, hints, 1440, 16392);
PIN_FIELD(channel, requests, 17832, 80080);
PIN_FIELD(channel, data, 98304, 5242880);
PIN_FIELD(channel, dead, 5341184, 33562624);

PIN_SIZE(ticket_terms, 224);
PIN_FIELD(ticket_terms, min_bytes, 0, 8);
PIN_FIELD(ticket_terms, max_bytes, 8, 8);
PIN_FIELD(ticket_terms, group_scope, 16, 8);
PIN_FIELD(ticket_terms, sharing, 24, 4);
PIN_FIELD(ticket_terms, host_uid, 28, 4);
PIN_FIELD(ticket_terms, group, 32, 64);
PIN_FIELD(ticket_terms, name, 96, 128);

PIN_SIZE(ticket, 416);
PIN_FIELD(ticket, terms, 0, 224);
PIN_FIELD(ticket, seal, 224, 32);
PIN_FIELD(ticket, address, 256, 48);
PIN_FIELD(ticket, path, 304, 112);

PIN_SIZE(guest_identity, 16);
PIN_FIELD(guest_identity, id, 0, 8);
PIN_FIELD(guest_identity, password, 8, 8);

PIN_SIZE(greeting, 704);
PIN_FIELD(greeting, magic, 0, 4);
PIN_FIELD(greeting, protocol, 4, 4);
PIN_FIELD(greeting, kind, 8, 4);
PIN_FIELD(greeting, identity, 16, 16);
PIN_FIELD(greeting, ticket, 32, 416);
PIN_FIELD(greeting, name, 448, 128);
PIN_FIELD(greeting, reason, 576, 128);

PIN_SIZE(welcome, 704);
PIN_FIELD(welcome, magic, 0, 4);
PIN_FIELD(welcome, protocol, 4, 4);
PIN_FIELD(welcome, refusal, 8, 256);
PIN_FIELD(welcome, policy, 264, 4);
PIN_FIELD(welcome, identity, 272, 16);
PIN_FIELD(welcome, ticket, 288, 416);

PIN_SIZE(note, 8);
PIN_FIELD(note, kind, 0, 4);
PIN_FIELD(note, arena, 4, 4);
