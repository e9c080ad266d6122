#include "tpcc/database.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"

#define STATEMENT_SLOTS 256

struct statement {
    const char *sql;
    sqlite3_stmt *prepared;
};

struct database {
    sqlite3 *sqlite;
    void *image;
    uint32_t scale;
    sqlite3_stmt *current;
    struct statement statements[STATEMENT_SLOTS];
};

static void check(struct database *database, int result)
{
    if (result != SQLITE_OK)
        log_fatal("SQLite: %s", sqlite3_errmsg(database->sqlite));
}

struct database *database_create(void)
{
    struct database *database = must_allocate(1, sizeof(*database));
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX;
    check(database, sqlite3_open_v2(":memory:", &database->sqlite, flags, NULL));
    return database;
}

void *database_image(const struct database *database)
{
    return database->image;
}

void database_close(struct database *database)
{
    for (size_t i = 0; i < STATEMENT_SLOTS; i++)
        sqlite3_finalize(database->statements[i].prepared);
    sqlite3_close(database->sqlite);
    if (database->image)
        munmap(database->image, DATABASE_ROOM_BYTES);
    free(database);
}

static void finish_query(struct database *database)
{
    sqlite3_reset(database->current);
    database->current = NULL;
}

void database_script(struct database *database, const char *sql)
{
    finish_query(database);
    check(database, sqlite3_exec(database->sqlite, sql, NULL, NULL, NULL));
}

static sqlite3_stmt *prepare(struct database *database, const char *sql)
{
    size_t slot = (uintptr_t)sql / 8 % STATEMENT_SLOTS;
    while (database->statements[slot].sql && database->statements[slot].sql != sql)
        slot = (slot + 1) % STATEMENT_SLOTS;
    struct statement *statement = &database->statements[slot];
    if (!statement->sql) {
        check(database, sqlite3_prepare_v2(database->sqlite, sql, -1, &statement->prepared, NULL));
        statement->sql = sql;
    }
    return statement->prepared;
}

bool next_row(struct database *database)
{
    int result = sqlite3_step(database->current);
    if (result != SQLITE_ROW && result != SQLITE_DONE)
        check(database, result);
    return result == SQLITE_ROW;
}

sqlite3_stmt *query(struct database *database, const char *sql, const char *types, ...)
{
    finish_query(database);
    sqlite3_stmt *statement = database->current = prepare(database, sql);
    va_list values;
    va_start(values, types);
    for (int i = 0; types[i]; i++) {
        if (types[i] == 's')
            sqlite3_bind_text(statement, i + 1, va_arg(values, const char *), -1, SQLITE_STATIC);
        else if (types[i] == 'l')
            sqlite3_bind_int64(statement, i + 1, va_arg(values, int64_t));
        else
            sqlite3_bind_int(statement, i + 1, va_arg(values, int));
    }
    va_end(values);
    return next_row(database) ? statement : NULL;
}

sqlite3_stmt *required(sqlite3_stmt *row)
{
    if (!row)
        log_fatal("the database is damaged: a row is missing");
    return row;
}

uint32_t database_scale(const struct database *database)
{
    return database->scale;
}

void database_read_scale(struct database *database)
{
    sqlite3_stmt *row = required(query(database, "SELECT version, scale FROM about", ""));
    if (sqlite3_column_int(row, 0) != TPCC_VERSION)
        log_fatal("the database was loaded by another version of memblade; delete it");
    database->scale = (uint32_t)sqlite3_column_int(row, 1);
    finish_query(database);
}

/* Writes under another name first, so that a file which exists is complete. */
void database_save(struct database *database, const char *path)
{
    char *partial = must_format("%s.%d", path, getpid());
    sqlite3_int64 size = 0;
    unsigned char *image = sqlite3_serialize(database->sqlite, "main", &size, 0);
    if (!image)
        log_fatal("out of memory while saving %s", path);
    int fd = open(partial, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
    int error = fd < 0 ? -errno : file_write_at(fd, image, (size_t)size, 0);
    if (!error && (close(fd) < 0 || rename(partial, path) < 0))
        error = -errno;
    if (error) {
        unlink(partial);
        log_fatal("cannot write %s: %s", path, strerror(-error));
    }
    sqlite3_free(image);
    free(partial);
}

/* A VM reads its disk directly, or its page cache would hold an idle second copy, which would be
 * easy to page out and to share. */
static int open_image(const char *path)
{
    struct stat about;
    bool is_disk = stat(path, &about) == 0 && S_ISBLK(about.st_mode);
    int fd = open(path, O_RDONLY | O_CLOEXEC | (is_disk ? O_DIRECT : 0));
    if (fd < 0)
        log_fatal("cannot open %s: %s", path, strerror(errno));
    return fd;
}

static size_t read_image(const char *path, void *image)
{
    int fd = open_image(path);
    off_t size = lseek(fd, 0, SEEK_END);
    if (size <= 0 || (uint64_t)size > DATABASE_ROOM_BYTES)
        log_fatal("%s is not a saved database", path);
    for (uint64_t done = 0; done < (uint64_t)size; done += MIB(1)) {
        size_t length = min_u64(MIB(1), (uint64_t)size - done);
        int error = file_read_at(fd, (char *)image + done, length, done);
        if (error)
            log_fatal("cannot read %s: %s", path, strerror(-error));
    }
    close(fd);
    return (size_t)size;
}

struct database *database_restore(const char *path)
{
    struct database *database = database_create();
    database->image = mmap(NULL, DATABASE_ROOM_BYTES, PROT_READ | PROT_WRITE,
                           MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (database->image == MAP_FAILED)
        log_fatal("cannot reserve memory for the database: %s", strerror(errno));
    size_t size = read_image(path, database->image);
    check(database,
          sqlite3_deserialize(database->sqlite, "main", database->image, (sqlite3_int64)size,
                              (sqlite3_int64)DATABASE_ROOM_BYTES, 0));
    /* mmap_size lets SQLite read pages in place instead of copying them to its cache. */
    database_script(database, "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = MEMORY;"
                              "PRAGMA temp_store = MEMORY; PRAGMA mmap_size = 1073741824");
    database_read_scale(database);
    return database;
}
