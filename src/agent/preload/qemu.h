/* What is special about QEMU: only guest RAM is managed, and a VM whose main RAM cannot be is
 * refused. Any other RAM that cannot be stays local, and is reported. */
#pragma once

#include "agent/os/call.h"
#include "base/util.h"

bool qemu_is_this_program(const char *program_name);
/* Takes the guest's name from -name, and refuses devices that pin all RAM. */
void qemu_start(int count, char **arguments);
/* After an mmap; before an ioctl. */
void qemu_check_mapping(const struct call *call, long result);
void qemu_check_ioctl(uint32_t request);

void qemu_warn_of_local_ram(const char *reason);
_Noreturn void qemu_refuse_lock(void);
_Noreturn void qemu_refuse(const char *reason);
