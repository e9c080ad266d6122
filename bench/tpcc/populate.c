/* The tables of TPC-C and their first rows (its clauses 1.3 and 4.3). A database holds one
 * warehouse, so keys leave the warehouse out. */
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "tpcc/database.h"
#include "tpcc/random.h"

#define LOAD_DATE 1300000000
#define ADDRESS "street_1 TEXT, street_2 TEXT, city TEXT, state TEXT, zip TEXT"

static const char schema[] =
    "CREATE TABLE about (version INT, scale INT);"
    "CREATE TABLE item (id INTEGER PRIMARY KEY, image INT, name TEXT, price INT, data TEXT);"
    "CREATE TABLE warehouse (id INTEGER PRIMARY KEY, name TEXT, " ADDRESS ", tax INT, ytd INT);"
    "CREATE TABLE district (id INTEGER PRIMARY KEY, name TEXT, " ADDRESS ", tax INT, ytd INT,"
    " next_order INT);"
    "CREATE TABLE stock (item INTEGER PRIMARY KEY, quantity INT, ytd INT, order_count INT,"
    " remote_count INT, district_info TEXT, data TEXT);"
    "CREATE TABLE customer (district INT, id INT, first TEXT, middle TEXT, last TEXT, " ADDRESS ","
    " phone TEXT, since INT, credit TEXT, credit_limit INT, discount INT, balance INT,"
    " ytd_payment INT, payment_count INT, delivery_count INT, data TEXT,"
    " PRIMARY KEY (district, id));"
    "CREATE TABLE history (district INT, customer INT, date INT, amount INT, data TEXT);"
    "CREATE TABLE orders (district INT, id INT, customer INT, entered INT, carrier INT,"
    " line_count INT, all_local INT, PRIMARY KEY (district, id)) WITHOUT ROWID;"
    "CREATE TABLE new_order (district INT, id INT, PRIMARY KEY (district, id)) WITHOUT ROWID;"
    "CREATE TABLE order_line (district INT, order_id INT, number INT, item INT, delivered INT,"
    " quantity INT, amount INT, district_info TEXT, PRIMARY KEY (district, order_id, number))"
    " WITHOUT ROWID;";

static const char indexes[] = "CREATE INDEX customer_by_name ON customer (district, last, first);"
                              "CREATE INDEX order_by_customer ON orders (district, customer, id);";

struct loader {
    struct database *database;
    struct tpcc_random random;
    uint32_t scale;
};

struct address {
    char street_1[21];
    char street_2[21];
    char city[21];
    char state[3];
    char zip[10];
};

static struct address random_address(struct tpcc_random *random)
{
    struct address address;
    tpcc_letters(random, address.street_1, 10, 20);
    tpcc_letters(random, address.street_2, 10, 20);
    tpcc_letters(random, address.city, 10, 20);
    tpcc_letters(random, address.state, 2, 2);
    memcpy(tpcc_digits(random, address.zip, 4) + 4, "11111", sizeof("11111"));
    return address;
}

static void random_product_data(struct tpcc_random *random, char data[51])
{
    static const char mark[8] = "ORIGINAL";
    size_t length = strlen(tpcc_letters(random, data, 26, 50));
    if (tpcc_chance(random, 10))
        memcpy(data + tpcc_uniform(random, 0, (uint32_t)(length - sizeof(mark))), mark,
               sizeof(mark));
}

static void add_item(struct loader *loader, uint32_t id)
{
    char name[25];
    char data[51];
    tpcc_letters(&loader->random, name, 14, 24);
    random_product_data(&loader->random, data);
    uint32_t image = tpcc_uniform(&loader->random, 1, 10000);
    query(loader->database, "INSERT INTO item VALUES (?, ?, ?, ?, ?)", "iisis", id, image, name,
          tpcc_uniform(&loader->random, 100, 10000), data);
}

/* The ten districts' 24-character notes are one column. */
static void add_stock(struct loader *loader, uint32_t item)
{
    char notes[24 * TPCC_DISTRICTS + 1];
    char data[51];
    tpcc_letters(&loader->random, notes, sizeof(notes) - 1, sizeof(notes) - 1);
    random_product_data(&loader->random, data);
    query(loader->database, "INSERT INTO stock VALUES (?, ?, 0, 0, 0, ?, ?)", "iiss", item,
          tpcc_uniform(&loader->random, 10, 100), notes, data);
}

/* Adds the warehouse or a district, whose customers have each paid 10.00. */
static void add_site(struct loader *loader, const char *sql, uint32_t id)
{
    char name[11];
    tpcc_letters(&loader->random, name, 6, 10);
    struct address at = random_address(&loader->random);
    query(loader->database, sql, "issssssii", id, name, at.street_1, at.street_2, at.city, at.state,
          at.zip, tpcc_uniform(&loader->random, 0, 2000), tpcc_customers(loader->scale));
}

static void add_customer(struct loader *loader, uint32_t district, uint32_t id)
{
    struct tpcc_random *random = &loader->random;
    char first[17];
    char last[TPCC_NAME_ROOM];
    char phone[17];
    char data[501];
    bool in_sequence = id <= tpcc_last_names(loader->scale);
    tpcc_spell_last_name(in_sequence ? id - 1 : tpcc_random_last_name(random, loader->scale, true),
                         last);
    tpcc_letters(random, first, 8, 16);
    tpcc_digits(random, phone, 16);
    tpcc_letters(random, data, 300, 500);
    struct address at = random_address(random);
    const char *credit = tpcc_chance(random, 10) ? "BC" : "GC";
    query(loader->database,
          "INSERT INTO customer VALUES"
          " (?, ?, ?, 'OE', ?, ?, ?, ?, ?, ?, ?, ?, ?, 5000000, ?, -1000, 1000, 1, 0, ?)",
          "iissssssssisis", district, id, first, last, at.street_1, at.street_2, at.city, at.state,
          at.zip, phone, LOAD_DATE, credit, tpcc_uniform(random, 0, 5000), data);
    query(loader->database, "INSERT INTO history VALUES (?, ?, ?, 1000, ?)", "iiis", district, id,
          LOAD_DATE, tpcc_letters(random, data, 12, 24));
}

static void add_order(struct loader *loader, uint32_t district, uint32_t id, uint32_t customer)
{
    struct tpcc_random *random = &loader->random;
    bool delivered = id <= tpcc_customers(loader->scale) * 7 / 10;
    uint32_t lines = tpcc_uniform(random, TPCC_MIN_LINES, TPCC_MAX_LINES);
    query(loader->database, "INSERT INTO orders VALUES (?, ?, ?, ?, nullif(?, 0), ?, 1)", "iiiiii",
          district, id, customer, LOAD_DATE, delivered ? tpcc_uniform(random, 1, 10) : 0, lines);
    if (!delivered)
        query(loader->database, "INSERT INTO new_order VALUES (?, ?)", "ii", district, id);
    for (uint32_t number = 1; number <= lines; number++) {
        char note[25];
        uint32_t item = tpcc_uniform(random, 1, tpcc_items(loader->scale));
        uint32_t amount = delivered ? 0 : tpcc_uniform(random, 1, 999999);
        query(loader->database, "INSERT INTO order_line VALUES (?, ?, ?, ?, nullif(?, 0), 5, ?, ?)",
              "iiiiiis", district, id, number, item, delivered ? LOAD_DATE : 0, amount,
              tpcc_letters(random, note, 24, 24));
    }
}

static void add_district(struct loader *loader, uint32_t district)
{
    uint32_t count = tpcc_customers(loader->scale);
    add_site(loader, "INSERT INTO district VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?9 * 1000, ?9 + 1)",
             district);
    uint32_t *shuffled = must_allocate(count, sizeof(*shuffled));
    for (uint32_t i = 0; i < count; i++) {
        add_customer(loader, district, i + 1);
        uint32_t other = tpcc_uniform(&loader->random, 0, i);
        shuffled[i] = shuffled[other];
        shuffled[other] = i + 1;
    }
    for (uint32_t i = 0; i < count; i++)
        add_order(loader, district, i + 1, shuffled[i]);
    free(shuffled);
}

struct database *database_populate(uint32_t warehouse, uint32_t scale)
{
    struct loader loader = {.database = database_create(), .scale = scale};
    database_script(loader.database, schema);
    database_script(loader.database, "BEGIN");
    query(loader.database, "INSERT INTO about VALUES (?, ?)", "ii", TPCC_VERSION, scale);
    for (uint32_t item = 1; item <= tpcc_items(scale); item++)
        add_item(&loader, item);

    loader.random.state = warehouse;
    add_site(&loader, "INSERT INTO warehouse VALUES (?, ?, ?, ?, ?, ?, ?, ?, ? * 10000)",
             warehouse);
    for (uint32_t item = 1; item <= tpcc_items(scale); item++)
        add_stock(&loader, item);
    for (uint32_t district = 1; district <= TPCC_DISTRICTS; district++)
        add_district(&loader, district);
    database_script(loader.database, indexes);
    database_script(loader.database, "COMMIT");
    database_read_scale(loader.database);
    return loader.database;
}
