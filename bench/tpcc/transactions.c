/* The five transactions of TPC-C (its clauses 2.4 to 2.8). Each reads all that the standard's
 * screen shows, and answers with one number from it. */
#include <stdio.h>
#include <time.h>

#include "tpcc/database.h"
#include "tpcc/random.h"

#define ADDRESS "street_1, street_2, city, state, zip"
#define ROLL_BACK INT64_MIN

static int64_t first_number(sqlite3_stmt *row)
{
    return sqlite3_column_int64(required(row), 0);
}

static void copy_text(sqlite3_stmt *row, int column, char *text, size_t room)
{
    snprintf(text, room, "%s", (const char *)sqlite3_column_text(row, column));
}

static int64_t today(void)
{
    return time(NULL);
}

/* Returns the line's amount. */
static int64_t add_line(struct database *db, const struct tpcc_request *request, int64_t order,
                        uint32_t index)
{
    const struct tpcc_line *line = &request->lines[index];
    sqlite3_stmt *row =
        query(db, "SELECT price, name, data FROM item WHERE id = ?", "i", line->item);
    if (!row)
        return ROLL_BACK;
    int64_t amount = first_number(row) * line->quantity;

    char note[25];
    row = query(db,
                "SELECT quantity, substr(district_info, ? * 24 - 23, 24), data FROM stock"
                " WHERE item = ?",
                "ii", request->district, line->item);
    int64_t left = first_number(row) - line->quantity;
    copy_text(row, 1, note, sizeof(note));
    query(db,
          "UPDATE stock SET quantity = ?, ytd = ytd + ?, order_count = order_count + 1"
          " WHERE item = ?",
          "lii", left >= 10 ? left : left + 91, line->quantity, line->item);
    query(db, "INSERT INTO order_line VALUES (?, ?, ?, ?, NULL, ?, ?, ?)", "iliiils",
          request->district, order, index + 1, line->item, line->quantity, amount, note);
    return amount;
}

static int64_t new_order(struct database *db, const struct tpcc_request *request)
{
    uint32_t district = request->district;
    int64_t tax = first_number(query(db, "SELECT tax FROM warehouse", ""));
    sqlite3_stmt *row =
        query(db, "SELECT next_order, tax FROM district WHERE id = ?", "i", district);
    int64_t order = first_number(row);
    tax += sqlite3_column_int64(row, 1);
    query(db, "UPDATE district SET next_order = next_order + 1 WHERE id = ?", "i", district);
    int64_t discount = first_number(
        query(db, "SELECT discount, last, credit FROM customer WHERE district = ? AND id = ?", "ii",
              district, request->customer));
    query(db, "INSERT INTO orders VALUES (?, ?, ?, ?, NULL, ?, 1)", "ilili", district, order,
          request->customer, today(), request->line_count);
    query(db, "INSERT INTO new_order VALUES (?, ?)", "il", district, order);

    int64_t total = 0;
    for (uint32_t i = 0; i < request->line_count; i++) {
        int64_t amount = add_line(db, request, order, i);
        if (amount == ROLL_BACK)
            return ROLL_BACK;
        total += amount;
    }
    return total * (10000 - discount) * (10000 + tax) / 100000000;
}

/* By name, it is the middle one of the namesakes, in the order of their first names. */
static int64_t find_customer(struct database *db, const struct tpcc_request *request)
{
    if (request->customer)
        return request->customer;
    char name[TPCC_NAME_ROOM];
    tpcc_spell_last_name(request->last_name, name);
    int64_t namesakes =
        first_number(query(db, "SELECT count(*) FROM customer WHERE district = ? AND last = ?",
                           "is", request->district, name));
    return first_number(query(db,
                              "SELECT id FROM customer WHERE district = ? AND last = ?"
                              " ORDER BY first LIMIT 1 OFFSET ?",
                              "isl", request->district, name, (namesakes - 1) / 2));
}

/* Returns the new balance. */
static int64_t credit_customer(struct database *db, const struct tpcc_request *request,
                               int64_t customer)
{
    sqlite3_stmt *row = query(db,
                              "SELECT balance, credit = 'BC', first, middle, last, " ADDRESS
                              ", phone, since, credit_limit, discount FROM customer"
                              " WHERE district = ? AND id = ?",
                              "il", request->district, customer);
    int64_t balance = first_number(row) - request->argument;
    if (sqlite3_column_int(row, 1))
        query(db,
              "UPDATE customer SET data = substr(printf('%d %d %d|', ?2, ?1, ?3) || data, 1, 500)"
              " WHERE district = ?1 AND id = ?2",
              "ili", request->district, customer, request->argument);
    query(db,
          "UPDATE customer SET balance = ?, ytd_payment = ytd_payment + ?,"
          " payment_count = payment_count + 1 WHERE district = ? AND id = ?",
          "liil", balance, request->argument, request->district, customer);
    return balance;
}

static int64_t payment(struct database *db, const struct tpcc_request *request)
{
    char warehouse[11];
    char district[11];
    query(db, "UPDATE warehouse SET ytd = ytd + ?", "i", request->argument);
    sqlite3_stmt *row = query(db, "SELECT name, " ADDRESS " FROM warehouse", "");
    copy_text(required(row), 0, warehouse, sizeof(warehouse));
    query(db, "UPDATE district SET ytd = ytd + ? WHERE id = ?", "ii", request->argument,
          request->district);
    row = query(db, "SELECT name, " ADDRESS " FROM district WHERE id = ?", "i", request->district);
    copy_text(required(row), 0, district, sizeof(district));

    int64_t customer = find_customer(db, request);
    int64_t balance = credit_customer(db, request, customer);
    query(db, "INSERT INTO history VALUES (?, ?, ?, ?, ? || '    ' || ?)", "illiss",
          request->district, customer, today(), request->argument, warehouse, district);
    return balance;
}

/* Returns the number of lines in the customer's last order. */
static int64_t order_status(struct database *db, const struct tpcc_request *request)
{
    int64_t customer = find_customer(db, request);
    required(query(db,
                   "SELECT balance, first, middle, last FROM customer"
                   " WHERE district = ? AND id = ?",
                   "il", request->district, customer));
    int64_t order =
        first_number(query(db,
                           "SELECT id, entered, carrier FROM orders INDEXED BY order_by_customer"
                           " WHERE district = ? AND customer = ? ORDER BY id DESC LIMIT 1",
                           "il", request->district, customer));
    required(query(db,
                   "SELECT item, quantity, amount, delivered FROM order_line"
                   " WHERE district = ? AND order_id = ?",
                   "il", request->district, order));
    int64_t lines = 1;
    while (next_row(db))
        lines++;
    return lines;
}

static bool deliver_oldest(struct database *db, uint32_t district, uint32_t carrier)
{
    sqlite3_stmt *row =
        query(db, "SELECT id FROM new_order WHERE district = ? ORDER BY id LIMIT 1", "i", district);
    if (!row)
        return false;
    int64_t order = first_number(row);
    query(db, "DELETE FROM new_order WHERE district = ? AND id = ?", "il", district, order);
    int64_t customer = first_number(query(
        db, "SELECT customer FROM orders WHERE district = ? AND id = ?", "il", district, order));
    query(db, "UPDATE orders SET carrier = ? WHERE district = ? AND id = ?", "iil", carrier,
          district, order);
    query(db, "UPDATE order_line SET delivered = ? WHERE district = ? AND order_id = ?", "lil",
          today(), district, order);
    int64_t total = first_number(
        query(db, "SELECT sum(amount) FROM order_line WHERE district = ? AND order_id = ?", "il",
              district, order));
    query(db,
          "UPDATE customer SET balance = balance + ?, delivery_count = delivery_count + 1"
          " WHERE district = ? AND id = ?",
          "lil", total, district, customer);
    return true;
}

static int64_t delivery(struct database *db, const struct tpcc_request *request)
{
    int64_t delivered = 0;
    for (uint32_t district = 1; district <= TPCC_DISTRICTS; district++)
        delivered += deliver_oldest(db, district, request->argument);
    return delivered;
}

static int64_t stock_level(struct database *db, const struct tpcc_request *request)
{
    int64_t next = first_number(
        query(db, "SELECT next_order FROM district WHERE id = ?", "i", request->district));
    return first_number(query(db,
                              "SELECT count(DISTINCT item) FROM order_line CROSS JOIN stock"
                              " USING (item) WHERE district = ?1 AND order_id >= ?2 - 20"
                              " AND order_id < ?2 AND stock.quantity < ?3",
                              "ili", request->district, next, request->argument));
}

static int64_t (*const transactions[])(struct database *, const struct tpcc_request *) = {
    [TPCC_NEW_ORDER] = new_order,       [TPCC_PAYMENT] = payment,
    [TPCC_ORDER_STATUS] = order_status, [TPCC_DELIVERY] = delivery,
    [TPCC_STOCK_LEVEL] = stock_level,
};

static bool is_valid_transaction(const struct tpcc_request *request, uint32_t scale)
{
    if (request->kind >= COUNT_OF(transactions) || request->district < 1 ||
        request->district > TPCC_DISTRICTS || request->customer > tpcc_customers(scale) ||
        request->last_name >= tpcc_last_names(scale) || request->line_count > TPCC_MAX_LINES)
        return false;
    for (uint32_t i = 0; i < request->line_count; i++)
        if (request->lines[i].quantity > 10)
            return false;
    return request->kind != TPCC_NEW_ORDER || (request->customer && request->line_count);
}

static struct tpcc_reply answer(struct database *db, const struct tpcc_request *request)
{
    if (request->version != TPCC_VERSION)
        return (struct tpcc_reply){.status = TPCC_BAD_REQUEST};
    if (request->kind == TPCC_HELLO)
        return (struct tpcc_reply){.value = database_scale(db)};
    if (request->kind == TPCC_CHECK_QUICK || request->kind == TPCC_CHECK_ALL)
        return database_check(db, request->kind == TPCC_CHECK_ALL);
    if (!is_valid_transaction(request, database_scale(db)))
        return (struct tpcc_reply){.status = TPCC_BAD_REQUEST};

    query(db, "BEGIN", "");
    int64_t value = transactions[request->kind](db, request);
    query(db, value == ROLL_BACK ? "ROLLBACK" : "COMMIT", "");
    if (value == ROLL_BACK)
        return (struct tpcc_reply){.status = TPCC_ROLLED_BACK};
    return (struct tpcc_reply){.value = value};
}

struct tpcc_reply database_answer(struct database *database, const struct tpcc_request *request)
{
    struct tpcc_reply reply = answer(database, request);
    reply.kind = request->kind;
    return reply;
}
