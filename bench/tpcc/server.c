/* memblade-tpcc: the database server that `bench consolidation` runs as a guest. Like a VoltDB
 * partition, it runs one transaction at a time, on one thread. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "base/message.h"
#include "tpcc/database.h"

static const char usage[] = "usage: memblade-tpcc load FILE WAREHOUSE SCALE_PERCENT\n"
                            "       memblade-tpcc serve FILE SOCKET_OR_SERIAL_PORT\n";

static uint32_t read_number(const char *text, unsigned long highest)
{
    char *end;
    unsigned long number = strtoul(text, &end, 10);
    if (*end || number < 1 || number > highest)
        log_fatal("\"%s\" is not a number from 1 to %lu", text, highest);
    return (uint32_t)number;
}

/* A VM's port leads to a socket that QEMU listens on. */
static int await_clients(const char *path)
{
    struct stat about;
    if (stat(path, &about) == 0 && S_ISCHR(about.st_mode))
        return open(path, O_RDWR | O_CLOEXEC);

    struct sockaddr_un address;
    int length = unix_address(path, &address);
    if (length < 0) {
        errno = -length;
        return -1;
    }
    int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (listener < 0 || bind(listener, (struct sockaddr *)&address, (socklen_t)length) < 0 ||
        listen(listener, 1) < 0)
        return -1;
    return accept4(listener, NULL, NULL, SOCK_CLOEXEC);
}

/* Returns when the clients hang up. */
static void serve(struct database *database, int fd)
{
    struct tpcc_request requests[TPCC_TERMINALS];
    size_t filled = 0;
    while (filled < sizeof(requests)) {
        ssize_t got = read(fd, (char *)requests + filled,
                           sizeof(requests) - min_u64(filled, sizeof(requests)));
        if (got < 0 && errno == EINTR)
            continue;
        if (got <= 0)
            return;
        filled += (size_t)got;
        size_t count = filled / sizeof(requests[0]);
        for (size_t i = 0; i < count; i++) {
            struct tpcc_reply reply = database_answer(database, &requests[i]);
            if (TEMP_FAILURE_RETRY(write(fd, &reply, sizeof(reply))) != sizeof(reply))
                return;
        }
        filled %= sizeof(requests[0]);
        memmove(requests, requests + count, filled);
    }
}

int main(int argc, char **argv)
{
    log_set_name("memblade-tpcc");
    sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
    struct database *database;
    if (argc == 5 && strcmp(argv[1], "load") == 0) {
        uint32_t warehouse = read_number(argv[3], INT32_MAX);
        database = database_populate(warehouse, read_number(argv[4], TPCC_FULL_SCALE));
        database_save(database, argv[2]);
    } else if (argc == 4 && strcmp(argv[1], "serve") == 0) {
        database = database_restore(argv[2]);
        int fd = await_clients(argv[3]);
        if (fd < 0)
            log_fatal("cannot serve on %s: %s", argv[3], strerror(errno));
        serve(database, fd);
    } else {
        fputs(usage, stderr);
        return 2;
    }
    database_close(database);
    return 0;
}
