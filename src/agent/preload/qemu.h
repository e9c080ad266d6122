/* What is special about QEMU: only guest RAM is managed, and a VM never runs unmanaged. */
#pragma once

#include "agent/os/call.h"
#include "base/util.h"

bool qemu_is_this_program(const char *program_name);
/* Refuses options whose RAM cannot be managed. Copies out the value of -name, if there is one. */
void qemu_read_arguments(int count, char **arguments, char *name, size_t name_room);
/* Warns of such RAM when it is plugged in later. */
void qemu_check_mapping(const struct call *call);
_Noreturn void qemu_refuse(const char *reason);
