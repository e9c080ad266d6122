#include "harness/daemon.h"

#include <errno.h>
#include <inttypes.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "harness/undo.h"

#define PATIENCE_NS SECONDS(60)

unsigned free_port(void)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t length = sizeof(address);
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0 || bind(fd, (struct sockaddr *)&address, length) ||
        getsockname(fd, (struct sockaddr *)&address, &length))
        log_fatal("cannot find a free port on 127.0.0.1: %s", strerror(errno));
    close(fd);
    return ntohs(address.sin_port);
}

static void repeat_log(const char *path, bool all)
{
    char line[1024];
    FILE *log = fopen(path, "re");
    if (!log)
        return;
    while (fgets(line, sizeof(line), log)) {
        if (all || strstr(line, ": warning: ") || strstr(line, ": error: ") ||
            strstr(line, ": fatal: "))
            fputs(line, stderr);
    }
    fclose(log);
}

static json_t *try_stat(const struct daemon *daemon)
{
    struct args args = {0};
    args_add_memblade(&args);
    args_add_words(&args, "stat --json %s", daemon->is_blade ? "--blade" : "--host");
    args_add(&args, "%s", daemon->address);
    if (daemon->key_file)
        args_add(&args, "--key-file=%s", daemon->key_file);
    char *path = scratch_path("stat.json");
    struct child *child = child_start(&args, &(struct child_options){.log = path});
    bool answered = child_wait(child, PATIENCE_NS) == 0;
    json_t *stats = answered ? json_load_file(path, JSON_DISABLE_EOF_CHECK, NULL) : NULL;
    child_stop(child);
    unlink(path);
    free(path);
    return stats;
}

static _Noreturn void fail(const struct daemon *daemon, const char *what)
{
    repeat_log(daemon->log, true);
    log_fatal("the %s at %s %s", daemon->is_blade ? "blade" : "host", daemon->address, what);
}

json_t *daemon_stat(const struct daemon *daemon)
{
    json_t *stats = try_stat(daemon);
    if (!stats)
        fail(daemon, "does not answer");
    return stats;
}

/* What a daemon would keep for its next start goes with the benchmark. */
static void keep_leavings_in_scratch(void)
{
    static char *folder;
    if (folder)
        return;
    folder = scratch_path("kept");
    if (mkdir(folder, 0700) || setenv("MEMBLADE_SAVE_DIR", folder, 1) ||
        setenv("MEMBLADE_HISTORY_DIR", folder, 1))
        log_fatal("cannot make %s: %s", folder, strerror(errno));
}

struct daemon *daemon_start(struct args *args, bool is_blade, const char *address,
                            const char *key_file)
{
    keep_leavings_in_scratch();
    struct daemon *daemon = must_allocate(1, sizeof(*daemon));
    daemon->address = must_format("%s", address);
    daemon->key_file = key_file ? must_format("%s", key_file) : NULL;
    daemon->is_blade = is_blade;
    daemon->log = scratch_path("log");
    daemon->child =
        child_start(args, &(struct child_options){.graceful = true, .log = daemon->log});
    uint64_t deadline = now_ns() + PATIENCE_NS;
    while (child_wait(daemon->child, MILLISECONDS(25)) < 0 && now_ns() < deadline) {
        json_t *stats = try_stat(daemon);
        if (stats) {
            json_decref(stats);
            return daemon;
        }
    }
    fail(daemon, "did not start");
}

static char *make_key(void)
{
    struct args args = {0};
    char *path = scratch_path("key");
    char *log = scratch_path("log");
    args_add_memblade(&args);
    args_add(&args, "keygen");
    args_add(&args, "%s", path);
    child_finish(child_start(&args, &(struct child_options){.log = log}), PATIENCE_NS);
    free(log);
    return path;
}

struct daemon *daemon_start_blade(const char *transport, uint64_t capacity, const char *options)
{
    bool is_shm = strcmp(transport, "shm") == 0;
    char *path = is_shm ? scratch_path("blade") : make_key();
    char *uri = is_shm ? must_format("shm:%s", path)
                       : must_format("%s://127.0.0.1:%u", transport, free_port());
    struct args args = {0};
    args_add_memblade(&args);
    args_add_words(&args, "blade --capacity %" PRIu64 " %s --listen", capacity, options);
    args_add(&args, "%s", uri);
    if (!is_shm)
        args_add(&args, "--key-file=%s", path);
    struct daemon *blade = daemon_start(&args, true, uri, is_shm ? NULL : path);
    free(uri);
    free(path);
    return blade;
}

struct daemon *daemon_start_host(uint64_t local, const struct daemon *blade, const char *options)
{
    char *socket = scratch_path("host");
    struct args args = {0};
    args_add_memblade(&args);
    args_add_words(&args, "host --local %" PRIu64 " %s --listen", local, options);
    args_add(&args, "%s", socket);
    if (blade)
        args_add(&args, "--blade=%s", blade->address);
    if (blade && blade->key_file)
        args_add(&args, "--key-file=%s", blade->key_file);
    unsigned state_change;
    char *state = scratch_ram_folder(&state_change);
    args_add(&args, "--state-dir=%s/state", state);
    struct daemon *host = daemon_start(&args, false, socket, NULL);
    host->state_change = state_change;
    free(state);
    free(socket);
    return host;
}

void daemon_stop(struct daemon *daemon)
{
    if (!daemon)
        return;
    child_stop(daemon->child);
    undo_now(daemon->state_change);
    repeat_log(daemon->log, false);
    unlink(daemon->log);
    free(daemon->log);
    free(daemon->address);
    free(daemon->key_file);
    free(daemon);
}

void args_add_run(struct args *args, const struct daemon *host, const char *options)
{
    if (!host)
        return;
    args_add_memblade(args);
    args_add_words(args, "run %s --host", options);
    args_add(args, "%s", host->address);
    args_add(args, "--");
}
