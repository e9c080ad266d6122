#include "host/admission.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/crypto.h>
#include <openssl/sha.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/message.h"
#include "host/access.h"
#include "host/balance.h"
#include "host/cloning.h"
#include "host/connection.h"
#include "host/report.h"

static struct welcome blank_welcome(const struct host *host)
{
    return (struct welcome){
        .magic = GREETING_MAGIC, .protocol = GUEST_PROTOCOL, .policy = host->options->policy};
}

PRINTF_LIKE(2) static void refuse(struct caller *caller, const char *format, ...)
{
    static uint64_t logged_ns;
    struct welcome welcome = blank_welcome(caller->host);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(welcome.refusal, sizeof(welcome.refusal), format, arguments);
    va_end(arguments);
    if (log_is_due(&logged_ns))
        log_warning("refused process %d: %s", caller->credentials.pid, welcome.refusal);
    message_send(caller->watch.fd, &welcome, sizeof(welcome), NULL, 0);
    caller_refuse(caller);
}

static void issue_ticket(struct caller *caller, const struct ticket *asked)
{
    struct ticket_terms terms = asked->terms;
    struct host *host = caller->host;
    struct welcome welcome = blank_welcome(host);
    balance_sweep(host);
    const char *refusal = limits_admit(host, asked, caller->credentials.uid);
    enum access access = access_check(host->options, terms.group, caller->watch.fd);
    if (refusal) {
        refuse(caller, "%s", refusal);
        return;
    }
    if (terms.group[0] && access == ACCESS_DENIED) {
        refuse(caller,
               "user %u may not join the share group '%s'; add the user to the host's --allow",
               caller->credentials.uid, terms.group);
        return;
    }
    terms.host_uid = geteuid();
    terms.group_scope = access == ACCESS_ALLOWED ? 0 : caller->credentials.uid;
    if (!terms.group[0])
        fill_random(&terms.group_scope, sizeof(terms.group_scope));
    welcome.ticket.terms = terms;
    state_seal(&host->state, &terms, sizeof(terms), welcome.ticket.seal);
    memcpy(welcome.ticket.address, host->address, sizeof(host->address));
    char *path = realpath(host->options->listen, NULL);
    if (path && strlen(path) < sizeof(welcome.ticket.path))
        memcpy(welcome.ticket.path, path, strlen(path));
    free(path);
    limits_seal(host, asked, caller->credentials.uid, &welcome.ticket);
    host->state.tickets_exist = true;
    message_send(caller->watch.fd, &welcome, sizeof(welcome), &host->device, host->device >= 0);
    caller_close(caller);
}

static bool is_sealed(const struct host *host, const struct ticket *ticket)
{
    uint8_t seal[SECRET_BYTES];
    if (host->options->is_private)
        memcpy(seal, host->state.secret, sizeof(seal));
    else
        state_seal(&host->state, &ticket->terms, sizeof(ticket->terms), seal);
    return CRYPTO_memcmp(seal, ticket->seal, sizeof(seal)) == 0;
}

/* The same on every host, so that a blade stores what their groups have in common once. */
uint64_t admission_group_id(const struct ticket_terms *terms)
{
    uint64_t digest[SHA256_DIGEST_LENGTH / sizeof(uint64_t)];
    char *name = must_format("%llx %d %s", (unsigned long long)terms->group_scope,
                             terms->sharing != 0, terms->group);
    SHA256((const unsigned char *)name, strlen(name), (unsigned char *)digest);
    free(name);
    return digest[0] | 1;
}

static bool send_welcome(int socket, const struct guest *guest)
{
    const struct host *host = guest->host;
    struct welcome welcome = blank_welcome(host);
    welcome.identity = (struct guest_identity){guest->id, guest->header->password};
    int fds[MESSAGE_MAX_FDS] = {
        [WELCOME_LEASE] = guest_make_lease(guest),
        [WELCOME_RECORDS] = state_open_file(&host->state, RECORDS_FILE, guest->group->id, O_RDONLY),
        [WELCOME_FRAMES] = state_open_file(&host->state, FRAMES_FILE, guest->group->id, O_RDONLY),
        [WELCOME_DEVICE] = host->device,
    };
    size_t count = host->device >= 0 ? WELCOME_DEVICE + 1 : WELCOME_DEVICE;
    bool sent = message_send(socket, &welcome, sizeof(welcome), fds, count) > 0;
    fds[WELCOME_DEVICE] = -1;
    message_close_fds(fds);
    return sent;
}

static void connect_guest(struct caller *caller, struct guest *guest, int channel_fd)
{
    connection_end(guest);
    if (guest_is_putting(guest)) { /* its last channel is still in use; it will try again */
        caller_close(caller);
        return;
    }
    errno = 0;
    struct channel *channel = connection_map_channel(channel_fd);
    if (!channel && errno == ENOMEM) {
        refuse(caller, "%s", quota_note_state(guest->host, errno));
        return;
    }
    if (!channel) {
        refuse(caller, "its channel is not a sealed memfd of the right size");
        return;
    }
    guest->header->pid = caller->credentials.pid;
    guest->is_neighbour = caller->is_neighbour;
    int socket = caller_release(caller);
    connection_begin(guest, socket, channel);
    /* The welcome must be the first message, but the guest needs its terms as soon as it has it. */
    channel->terms.allowance = max_u64(guest->header->allowance, 1);
    channel->terms.features = HOST_KEEPS_RECORDS | HOST_KEEPS_PAGES_PRIVATE |
                              HOST_MAKES_CONNECTIONS | HOST_PUTS_OFF_READS;
    channel->terms.spare = guest->host->limit_pages;
    if (send_welcome(socket, guest))
        connection_serve(guest);
    else
        connection_end(guest);
    balance_now(guest->host);
}

static void welcome_child(struct caller *caller, const struct guest *child, const char *refusal)
{
    balance_soon(caller->host);
    if (refusal) {
        refuse(caller, "%s", refusal);
        return;
    }
    send_welcome(caller->watch.fd, child);
    caller_close(caller);
}

static void admit_child(struct caller *caller, struct guest *parent)
{
    struct host *host = caller->host;
    if (!parent->channel) {
        caller_close(caller); /* we cannot yet see which of its holds are dead; it will try again */
        return;
    }
    const char *refusal = quota_check_guest(host, parent->header->uid, parent->hold_capacity);
    if (refusal)
        refuse(caller, "%s", refusal);
    else
        cloning_start(caller, parent, welcome_child);
}

static void admit_newcomer(struct caller *caller, const struct greeting *greeting, int channel_fd)
{
    struct host *host = caller->host;
    struct guest_header header = {.group_id = admission_group_id(&greeting->ticket.terms),
                                  .terms = greeting->ticket.terms,
                                  .uid = caller->credentials.uid};
    const char *refusal = quota_check_guest(host, header.uid, HOLD_BLOCK);
    if (refusal) {
        refuse(caller, "%s", refusal);
        return;
    }
    memcpy(header.name, greeting->name, NAME_ROOM);
    limits_join(host, &greeting->ticket, header.uid, &header);
    rescue_if_deleted(host, true);
    struct guest *guest = guest_create(host, &header);
    if (guest)
        connect_guest(caller, guest, channel_fd);
    else
        refuse(caller, "%s", quota_note_state(host, errno));
}

static void welcome_guest(struct caller *caller, const struct greeting *greeting, int channel_fd)
{
    struct guest *known = guest_find(caller->host, greeting->identity);
    if (greeting->kind == GREETING_JOIN)
        admit_newcomer(caller, greeting, channel_fd);
    else if (!known)
        refuse(caller, "this host has no record of it; start the host with its old --state-dir");
    else if (greeting->kind == GREETING_CLONE)
        admit_child(caller, known);
    else
        connect_guest(caller, known, channel_fd);
}

void admission_greet(struct caller *caller, struct greeting *greeting, size_t length,
                     int channel_fd)
{
    if (length != sizeof(*greeting) || greeting->protocol != GUEST_PROTOCOL ||
        greeting->kind > GREETING_UNMANAGED) {
        refuse(caller, "the host speaks guest protocol %d; use the memblade that came with it",
               GUEST_PROTOCOL);
        return;
    }
    struct ticket_terms *terms = &greeting->ticket.terms;
    terms->group[GROUP_ROOM - 1] = terms->name[NAME_ROOM - 1] = '\0';
    greeting->name[NAME_ROOM - 1] = greeting->reason[NAME_ROOM - 1] = '\0';
    if (greeting->kind == GREETING_ADMIT && caller->is_trusted) {
        issue_ticket(caller, &greeting->ticket);
    } else if (greeting->kind == GREETING_ADMIT || !is_sealed(caller->host, &greeting->ticket)) {
        refuse(caller, "its ticket is not from this host; start it again with `memblade run`");
    } else if (greeting->kind == GREETING_UNMANAGED) {
        log_info("%s (pid %d) runs unmanaged: %s", greeting->name, caller->credentials.pid,
                 greeting->reason);
        report_unmanaged(caller->host, greeting->name, caller->credentials.pid, greeting->reason);
        caller_close(caller);
    } else {
        welcome_guest(caller, greeting, channel_fd);
    }
}
