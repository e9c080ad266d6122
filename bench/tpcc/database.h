/* One TPC-C warehouse in an in-memory SQLite database. Money is in cents and rates are in
 * hundredths of a percent, so that the consistency conditions hold exactly. An error from SQLite
 * ends the process: a benchmark must not carry on with a damaged database. */
#pragma once

#include <sqlite3.h>

#include "tpcc/protocol.h"

#define DATABASE_ROOM_BYTES GIB(1) /* address space for a database to grow into */

struct database;

/* Every warehouse has the same item catalogue, as in TPC-C, and everything else of its own. */
struct database *database_populate(uint32_t warehouse, uint32_t scale);
void database_save(struct database *database, const char *path);
/* Reads a saved database, from a file or a block device, into anonymous memory. */
struct database *database_restore(const char *path);
/* That memory, DATABASE_ROOM_BYTES long. */
void *database_image(const struct database *database);
void database_close(struct database *database);

/* Runs any request, valid or not. */
struct tpcc_reply database_answer(struct database *database, const struct tpcc_request *request);

/* The rest is for the files that implement the above. */

struct database *database_create(void);
uint32_t database_scale(const struct database *database);
void database_read_scale(struct database *database);
void database_script(struct database *database, const char *sql);

/* Runs `sql`, which must be a string constant: its address finds the prepared statement. `types`
 * has a letter for each argument: i for int or uint32_t, l for int64_t and s for text. Returns the
 * first row, valid until the next query, or NULL if there is none. */
sqlite3_stmt *query(struct database *database, const char *sql, const char *types, ...);
bool next_row(struct database *database);
/* Ends the process if the query found nothing. */
sqlite3_stmt *required(sqlite3_stmt *row);

struct tpcc_reply database_check(struct database *database, bool all);
