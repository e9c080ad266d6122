/* TPC-C's consistency conditions (its clause 3.3.2), under their numbers there. Number 11 holds
 * only until the first delivery, so it allows for deliveries here. Number 13 is our own, because
 * no standard one reads the stock, which is the largest table. */
#include "tpcc/database.h"

#define FIRST_ORDERS "(SELECT scale * 30 FROM about)"
#define DELIVERED_BY_CUSTOMER                                                                      \
    "(SELECT total(amount) FROM orders o INDEXED BY order_by_customer CROSS JOIN order_line l"     \
    " ON l.district = o.district AND order_id = o.id"                                              \
    " WHERE o.district = c.district AND o.customer = c.id AND delivered NOT NULL)"

static const struct condition {
    int number;
    bool quick;             /* the four that TPC-C requires to be shown */
    const char *violations; /* finds a row if the condition fails */
} conditions[] = {
    {1, true, "SELECT 1 FROM warehouse WHERE ytd IS NOT (SELECT sum(ytd) FROM district)"},
    {2, true,
     "SELECT 1 FROM district d"
     " WHERE next_order - 1 IS NOT (SELECT max(id) FROM orders WHERE district = d.id)"
     " OR next_order - 1 != (SELECT max(id) FROM new_order WHERE district = d.id)"},
    {3, true, "SELECT 1 FROM new_order GROUP BY district HAVING max(id) - min(id) + 1 != count(*)"},
    {4, true,
     "SELECT 1 FROM district d WHERE (SELECT sum(line_count) FROM orders WHERE district = d.id)"
     " IS NOT (SELECT count(*) FROM order_line WHERE district = d.id)"},
    {5, false,
     "SELECT 1 FROM orders o WHERE (carrier IS NULL) !="
     " EXISTS (SELECT 1 FROM new_order WHERE district = o.district AND id = o.id)"},
    {6, false,
     "SELECT 1 FROM orders o WHERE line_count !="
     " (SELECT count(*) FROM order_line WHERE district = o.district AND order_id = o.id)"},
    {7, false,
     "SELECT 1 FROM orders o CROSS JOIN order_line l ON l.district = o.district"
     " AND order_id = o.id WHERE (delivered IS NULL) != (carrier IS NULL)"},
    {8, false, "SELECT 1 FROM warehouse WHERE ytd IS NOT (SELECT sum(amount) FROM history)"},
    {9, false,
     "SELECT id, ytd FROM district EXCEPT SELECT district, sum(amount) FROM history GROUP BY 1"},
    {10, false,
     "SELECT 1 FROM (SELECT district, customer, sum(amount) AS paid FROM history GROUP BY 1, 2) h"
     " CROSS JOIN customer c ON c.district = h.district AND c.id = h.customer"
     " WHERE balance != " DELIVERED_BY_CUSTOMER " - paid"},
    {11, false,
     "SELECT 1 FROM district d WHERE (SELECT count(*) FROM orders WHERE district = d.id)"
     " - (SELECT count(*) FROM new_order WHERE district = d.id) IS NOT " FIRST_ORDERS " * 7 / 10"
     " + (SELECT sum(delivery_count) FROM customer WHERE district = d.id)"},
    {12, false, "SELECT 1 FROM customer c WHERE balance + ytd_payment != " DELIVERED_BY_CUSTOMER},
    {13, false,
     "SELECT total(ytd), total(order_count) FROM stock EXCEPT"
     " SELECT total(quantity), count(*) FROM order_line WHERE order_id > " FIRST_ORDERS},
};

struct tpcc_reply database_check(struct database *database, bool all)
{
    for (size_t i = 0; i < COUNT_OF(conditions); i++) {
        const struct condition *condition = &conditions[i];
        if ((all || condition->quick) && query(database, condition->violations, ""))
            return (struct tpcc_reply){.status = TPCC_INCONSISTENT, .value = condition->number};
    }
    sqlite3_stmt *entered =
        query(database, "SELECT sum(next_order - 1 - " FIRST_ORDERS ") FROM district", "");
    return (struct tpcc_reply){.value = sqlite3_column_int64(required(entered), 0)};
}
