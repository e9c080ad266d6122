/* The agent is loaded into every descendant of `memblade run`. Until a process grows large it
 * only keeps a list of its mappings. */
#include <string.h>

#include "agent/client/link.h"
#include "agent/core/guest.h"
#include "agent/os/libc.h"
#include "agent/preload/exec.h"
#include "agent/preload/hooks.h"
#include "agent/preload/qemu.h"
#include "agent/preload/sandbox.h"
#include "agent/preload/status.h"
#include "base/fault_points.h"

static void copy_text(char *to, size_t room, const char *from)
{
    size_t length = strnlen(from, room - 1);
    memcpy(to, from, length);
    to[length] = '\0';
}

/* The library is linked to be initialised first: no other has started a thread or mapped anything,
 * and libc has not even set `environ`. */
__attribute__((constructor)) static void start(int count, char **arguments, char **environment)
{
    static char faults[256];
    libc_load();
    bool has_asan = libc_has_neighbour("libasan.so") || libc_has_neighbour("libclang_rt.asan");
    if (has_asan)
        libc_hide_agent();
    const char *ticket = environment_value(environment, TICKET_VARIABLE);
    if (!ticket || !ticket_from_text(ticket, &guest.ticket))
        return;
    exec_remember_environment(environment);
    const char *fault_list = environment_value(environment, FAULTS_VARIABLE);
    copy_text(faults, sizeof(faults), fault_list ? fault_list : "");
    guest.faults = faults;

    copy_text(guest.name, NAME_ROOM, count > 0 ? base_name(arguments[0]) : "");
    guest.is_qemu = qemu_is_this_program(guest.name);
    if (guest.is_qemu)
        qemu_start(count, arguments);
    if (guest.ticket.terms.name[0])
        copy_text(guest.name, NAME_ROOM, guest.ticket.terms.name);

    if (!hooks_install()) {
        status_give_up("its libc cannot be hooked; memblade needs glibc 2.34 or later");
        return;
    }
    sandbox_note_new_process();
    status_manage();
    if (has_asan)
        link_tell_unmanaged(guest.name,
                            "its sanitizer maps its heap without libc, so that stays local");
}
