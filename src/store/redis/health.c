/* What a server's error replies mean for the host.
 *
 * An error that a request meets may be a moment's, so it only raises a passing alarm and starts a
 * probe. Probes decide the state: one reads and one writes, on a key of that node, at each poll.
 * They also find trouble while no page moves, need no right that pages do not, and work for errors
 * that a later Redis may add.
 */
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "base/log.h"
#include "store/redis/redis.h"

#define PASSING_NS SECONDS(5)
#define PROBE_KEY_BYTES 40

/* HDEL of nothing counts as a write, but gives replicas and snapshots no work. */
static const char light_write[] = "return redis.call('HDEL', KEYS[1], 'probe')";

static const char thorough_write[] =
    "redis.call('HDEL', KEYS[1], 'probe') redis.call('HGET', KEYS[1], 'probe') "
    "redis.call('HLEN', KEYS[1]) redis.call('HSET', KEYS[1], 'probe', '') "
    "return redis.call('HDEL', KEYS[1], 'probe')";

#define GIVE_PASSWORD "give the password as redis://[USER]:PASSWORD@HOST:PORT"
#define GRANT_RIGHTS "give this user the rights that docs/redis.md lists"

/* Matched anywhere, since Redis before 7 wraps an error that a script meets. */
static const struct {
    const char *words;
    const char *advice;
} advice_table[] = {
    {"MISCONF", "repair its disk, or turn persistence off: CONFIG SET save \"\" appendonly no"},
    {"CLUSTERDOWN", "bring the lost shard back; with cluster-require-full-coverage no, the "
                    "other shards carry on without it"},
    {"READONLY", "it has become a replica; point this address at the primary"},
    {"MASTERDOWN", "it is a replica that has lost its primary; point this address at a primary"},
    {"NOREPLICAS", "bring its replicas back, or lower min-replicas-to-write"},
    {"OOM ", "raise its maxmemory, or add a blade"},
    {"LOADING", "wait until it has loaded its data"},
    {"BUSY ", "another client's script blocks it; end that with SCRIPT KILL or FUNCTION KILL"},
    {"NOAUTH", GIVE_PASSWORD},
    {"WRONGPASS", GIVE_PASSWORD},
    {"invalid password", GIVE_PASSWORD},
    {"without any password", "it has no password; take the password out of the address"},
    {"NOPERM", GRANT_RIGHTS},
    {"ACL failure", GRANT_RIGHTS},
    {"The user executing the script", GRANT_RIGHTS},
    {"DENIED", "it is in protected mode; give it a password"},
    {"max number of clients", "raise its maxclients"},
    {"WRONGTYPE", "another program writes keys that start with memblade:; stop it"},
    {"TRYAGAIN", "finish its resharding"},
    {"unknown command", "memblade needs that command; take out its rename-command"},
    {"DB index", "name a database that it has"},
    {"not allowed in cluster mode", "a cluster has only database 0; take the number out"},
};

void redis_explain(char text[REDIS_PROBLEM_BYTES], const char *what, const char *error)
{
    const char *advice = "see the server's log";
    for (size_t i = COUNT_OF(advice_table); i-- > 0;)
        if (strstr(error, advice_table[i].words))
            advice = advice_table[i].advice;
    snprintf(text, REDIS_PROBLEM_BYTES, "the server refuses %s: %.150s (%s)", what, error, advice);
}

void redis_complain(struct redis *redis, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(redis->complaint, sizeof(redis->complaint), format, arguments);
    va_end(arguments);
    if (!redis_has_complaint(redis))
        redis_review_soon(redis);
    redis->complaint_ends_ns = now_ns() + PASSING_NS;
    if (log_is_due(&redis->logged_ns))
        log_warning("%s: %s", redis->name, redis->complaint);
}

bool redis_has_complaint(const struct redis *redis)
{
    return now_ns() < redis->complaint_ends_ns;
}

void redis_note_error(struct redis_node *node, const char *what, const char *error)
{
    char text[REDIS_PROBLEM_BYTES];
    redis_explain(text, what, error);
    redis_complain(node->redis, "%s", text);
    redis_probe(node);
}

/* Such a reply is about the probe's key, not about the node. */
static bool is_about_the_key(struct redis_node *node, const char *error)
{
    return redis_follow(node, error) || strstr(error, "Hash slot not served") ||
           strstr(error, "WRONGTYPE");
}

static void probe_answered(redisAsyncContext *context, void *answer, void *data)
{
    struct redis_node *node = redis_answered(context)->node;
    struct redis_probe *probe = data;
    const redisReply *reply = answer;
    probe->is_out = false;
    if (!reply)
        return;
    bool was_refused = probe->is_refused;
    if (reply->type == REDIS_REPLY_ERROR && is_about_the_key(node, reply->str)) {
        node->probe_number++;
        node->redis->map_is_stale = true;
        return;
    }
    probe->is_refused = reply->type == REDIS_REPLY_ERROR;
    if (probe->is_refused)
        redis_explain(probe->problem, probe == &node->reads ? "reads" : "writes", reply->str);
    if (probe->is_refused == was_refused)
        return;
    if (was_refused)
        node->redis->complaint_ends_ns = 0;
    else if (probe == &node->reads || !node->reads.is_refused)
        log_error("%s: %s", node->redis->name, probe->problem);
    redis_review_soon(node->redis);
}

static bool find_probe_key(struct redis_node *node, char key[PROBE_KEY_BYTES])
{
    for (unsigned tries = 0; tries < REDIS_SLOTS; tries++, node->probe_number++) {
        snprintf(key, PROBE_KEY_BYTES, "memblade:1:0:probe:%u", node->probe_number);
        if (node->redis->owners[redis_slot_of(key)] == node)
            return true;
    }
    return false;
}

void redis_probe(struct redis_node *node)
{
    char key[PROBE_KEY_BYTES];
    if (!node->serves_slots || !redis_node_is_ready(node) || !find_probe_key(node, key))
        return;
    bool is_suspect = node->writes.is_refused || redis_has_complaint(node->redis);
    if (!node->reads.is_out)
        node->reads.is_out =
            redis_send(&node->reader, probe_answered, &node->reads, "HMGET %s probe", key);
    if (!node->writes.is_out)
        node->writes.is_out =
            redis_send(&node->writer, probe_answered, &node->writes, "EVAL %s 1 %s",
                       is_suspect ? thorough_write : light_write, key);
}

static const char *problem_of(const struct redis_node *node)
{
    if (!redis_node_is_ready(node))
        return node->failure[0] ? node->failure : NULL;
    if (node->reads.is_refused)
        return node->reads.problem;
    if (node->writes.is_refused)
        return node->writes.problem;
    if (node->replicas < node->redis->uri.least_replicas)
        return "fewer replicas are online than replicas= asks for, so it takes no new pages";
    return NULL;
}

/* A cluster that is down says so on every node, but the node that is lost is the one to name. */
static const struct redis_node *find_troubled_node(const struct redis *redis)
{
    const struct redis_node *found = NULL;
    for (size_t i = 0; i < redis->node_count; i++) {
        const struct redis_node *node = redis->nodes[i];
        bool matters = redis->has_map ? node->serves_slots : i == 0;
        if (matters && problem_of(node) &&
            (!found || (redis_node_is_ready(found) && !redis_node_is_ready(node))))
            found = node;
    }
    return found;
}

static const char *find_read_refusal(const struct redis *redis)
{
    for (size_t i = 0; i < redis->node_count; i++) {
        const struct redis_node *node = redis->nodes[i];
        if (node->serves_slots && redis_node_is_ready(node) && node->reads.is_refused)
            return node->reads.problem;
    }
    return "accesses to its pages wait until it or a replica is back";
}

const char *redis_find_problem(struct redis *redis)
{
    const struct redis_node *node = find_troubled_node(redis);
    char *text = redis->problem;
    size_t room = sizeof(redis->problem);
    if (node && node->in_cluster && !redis_node_is_ready(node))
        snprintf(text, room, "node %s:%d is lost (%s); %s", node->host, node->port,
                 problem_of(node), find_read_refusal(redis));
    else if (node && node->in_cluster)
        snprintf(text, room, "node %s:%d: %s", node->host, node->port, problem_of(node));
    else if (node)
        snprintf(text, room, "%s", problem_of(node));
    else if (redis->evicts)
        snprintf(text, room, "%s", REDIS_EVICTS);
    else if (redis->unserved_slots)
        snprintf(text, room, "no node serves %u of its hash slots; run redis-cli --cluster fix",
                 redis->unserved_slots);
    else if (redis_has_complaint(redis))
        snprintf(text, room, "%s", redis->complaint);
    else
        return redis->store.status.up ? NULL : "no answer yet";
    return text;
}
