/* Which machine this is, and which boot of it. Tests pretend a reboot with MEMBLADE_BOOT_ID, and a
 * clone with MEMBLADE_HARDWARE_ID as well. */
#pragma once

#include "base/util.h"

#define BOOT_ID_BYTES 40

/* Padded with zeros. Empty if it is unknown. */
void machine_read_boot_id(char boot_id[BOOT_ID_BYTES]);
/* Of what lasts across boots: the machine's id and name, and what a copy of its disk does not
 * bring along, which is the firmware's UUID and the network cards' own addresses. */
uint64_t machine_fingerprint(void);
