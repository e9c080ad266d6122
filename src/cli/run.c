#include "cli/run.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>

#include "base/log.h"
#include "base/message.h"
#include "base/userfaultfd.h"
#include "proto/annex.h"
#include "proto/control.h"

#define HOST_PATIENCE_SECONDS 30

static bool copy_name(char *to, size_t room, const char *name, const char *option)
{
    if (name && (size_t)snprintf(to, room, "%s", name) >= room) {
        log_error("%s is longer than %zu bytes; shorten it", option, room - 1);
        return false;
    }
    return true;
}

static bool write_terms(const struct guest_options *guest, struct ticket_terms *terms)
{
    terms->min_bytes = guest->min_bytes;
    terms->max_bytes = guest->max_bytes;
    terms->sharing = !guest->no_share;
    return copy_name(terms->name, sizeof(terms->name), guest->name, "--name") &&
           copy_name(terms->group, sizeof(terms->group), guest->share, "--share");
}

/* Now is the time to say so: the agent would only find out once the program is large. */
static bool can_use_userfaultfd(int lent_device)
{
    int fd = userfaultfd_open(lent_device);
    if (fd < 0)
        log_error("%s", userfaultfd_advice(fd));
    return fd >= 0 && close(fd) == 0;
}

static int exchange(int socket, const struct ticket *ticket, struct welcome *welcome, int *fds)
{
    struct greeting greeting = {.magic = GREETING_MAGIC,
                                .protocol = GUEST_PROTOCOL,
                                .kind = GREETING_ADMIT,
                                .ticket = *ticket};
    struct timeval patience = {.tv_sec = HOST_PATIENCE_SECONDS};
    setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));
    ssize_t length = message_send(socket, &greeting, sizeof(greeting), NULL, 0);
    if (length >= 0)
        length = message_receive(socket, welcome, sizeof(*welcome), fds);
    close(socket);
    if (length < 0)
        return length == -EAGAIN ? -ETIMEDOUT : (int)length;
    welcome->refusal[sizeof(welcome->refusal) - 1] = '\0';
    return length == sizeof(*welcome) && welcome->magic == GREETING_MAGIC ? 0 : -EPROTO;
}

static bool get_ticket(const char *host, struct ticket *ticket)
{
    struct welcome welcome = {0};
    int fds[MESSAGE_MAX_FDS] = {-1, -1, -1, -1};
    int socket = unix_connect(host, SOCK_SEQPACKET);
    int error = socket < 0 ? socket : exchange(socket, ticket, &welcome, fds);
    if (error) {
        char explanation[512];
        control_explain(host, error, explanation, sizeof(explanation));
        log_error("%s", explanation);
        return false;
    }
    if (welcome.refusal[0]) {
        log_error("the host on %s refuses: %s", host, welcome.refusal);
        return false;
    }
    struct annex asked = annex_read(ticket);
    if ((asked.weight || asked.slowdown) && !annex_read(&welcome.ticket).run) {
        log_error("the host on %s is too old for --weight and --slowdown; upgrade it", host);
        return false;
    }
    *ticket = welcome.ticket;
    bool usable = can_use_userfaultfd(fds[0]);
    message_close_fds(fds);
    return usable;
}

int command_run(char **argv)
{
    static struct settings settings;
    static struct launch launch = {.guest = &settings.guest};
    log_set_name("memblade run");
    settings_read(argv, &settings);
    if (!write_terms(&settings.guest, &launch.ticket.terms))
        return EXIT_RUN_FAILED;
    int status = launch_prepare(&launch);
    if (status != 0)
        return status;
    if (!settings.guest.host)
        return can_use_userfaultfd(-1) ? run_with_private_host(&launch) : EXIT_RUN_FAILED;
    launch_write_annex(&launch, &launch.ticket);
    if (!get_ticket(settings.guest.host, &launch.ticket))
        return EXIT_RUN_FAILED;
    launch_exec(&launch);
}
