/* The state folder and the spill file. */
#include "host/guest.h"
#include "host/state.h"
#include "host/vault/table.h"
#include "released/pin.h"
#include "store/spill/index.h"

PIN_VALUE(STATE_VERSION, 1);
PIN_VALUE(TABLE_VERSION, 1);
PIN_VALUE(SPILL_VERSION, 1);
PIN_VALUE(SEGMENT_BYTES, 257 * 4096);
PIN_VALUE(MAX_BLADES, 64);
PIN_VALUE(MAX_COPIES, 6);
PIN_VALUE(SEGMENT_SLOTS, 256);

PIN_VALUE(COPY_EMPTY, 0);
PIN_VALUE(COPY_WRITING, 1);
PIN_VALUE(COPY_STORED, 2);
PIN_VALUE(COPY_DROPPING, 3);

PIN_VALUE(DEPOSIT_FILLING, 1);
PIN_VALUE(DEPOSIT_LIVE, 2);
PIN_VALUE(DEPOSIT_DEDUP, 4);
PIN_VALUE(DEPOSIT_ORPHANED, 8);
PIN_VALUE(DEPOSIT_DAMAGED, 16);

PIN_SIZE(secret_file, 44);
PIN_FIELD(secret_file, magic, 0, 8);
PIN_FIELD(secret_file, version, 8, 4);
PIN_FIELD(secret_file, secret, 12, 32);

PIN_FIELD(guest_header, password, 0, 8);
PIN_FIELD(guest_header, group_id, 8, 8);
PIN_FIELD(guest_header, allowance, 16, 8);
PIN_FIELD(guest_header, pid, 24, 8);
PIN_FIELD(guest_header, terms, 32, 224);
PIN_FIELD(guest_header, name, 256, 128);

PIN_SIZE(table_header, 32816);
PIN_FIELD(table_header, magic, 0, 16);
PIN_FIELD(table_header, version, 16, 4);
PIN_FIELD(table_header, end, 20, 4);
PIN_FIELD(table_header, host_id, 24, 8);
PIN_FIELD(table_header, next_key, 32, 8);
PIN_FIELD(table_header, next_arena, 40, 8);
PIN_FIELD(table_header, blades, 48, 32768);

PIN_SIZE(blade_record, 512);
PIN_FIELD(blade_record, incarnation, 0, 8);
PIN_FIELD(blade_record, written_off_below, 8, 8);
PIN_FIELD(blade_record, arena, 16, 4);
PIN_FIELD(blade_record, is_spill, 20, 1);
PIN_FIELD(blade_record, replaced, 21, 1);
PIN_FIELD(blade_record, drained, 22, 1);
PIN_FIELD(blade_record, lost, 23, 1);
PIN_FIELD(blade_record, name, 24, 488);

PIN_SIZE(deposit, 48);
PIN_FIELD(deposit, key, 0, 8);
PIN_FIELD(deposit, checksum, 8, 8);
PIN_FIELD(deposit, group, 16, 8);
PIN_FIELD(deposit, tag, 24, 8);
PIN_FIELD(deposit, place, 32, 8);
PIN_FIELD(deposit, copies, 40, 6);
PIN_FIELD(deposit, place_blade, 46, 1);
PIN_FIELD(deposit, flags, 47, 1);

PIN_FIELD(spill_header, magic, 0, 16);
PIN_FIELD(spill_header, version, 16, 8);
PIN_FIELD(spill_header, host_id, 24, 8);
PIN_FIELD(spill_header, incarnation, 32, 8);
PIN_FIELD(spill_header, boot_id, 40, 40);
PIN_FIELD(spill_header, checksum, 80, 8);

PIN_SIZE(spill_entry, 16);
PIN_FIELD(spill_entry, key, 0, 8);
PIN_FIELD(spill_entry, checksum, 8, 8);

_Static_assert(sizeof(struct guest_header) <= PAGE_BYTES, "the holds start at the next page");
