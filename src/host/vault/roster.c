/* Which stores a host uses: those that it is given, and every other that still has its pages.
 *
 * A store that is no longer named is "retiring": it is read, emptied like a drained one, and then
 * closed. The options that reached it may be gone too, so the state folder keeps them, in `stores`.
 */
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "host/vault/fields.h"
#include "host/vault/internal.h"

/* Then, for each store: its name, URI, key file, and "insecure" or "". An entry with no name has
 * an argument of the embedded blade in place of the URI. */
#define ROSTER_FORMAT "memblade stores 1"
#define MAX_ARGUMENTS 32

struct entry {
    const char *name;
    const char *uri;
    const char *key_file;
    bool insecure;
};

struct roster {
    struct wire_buffer fields;
    bool exists;
    struct entry entries[MAX_LINKS];
    size_t count;
    char *arguments[MAX_ARGUMENTS + 1];
};

static void roster_load(const struct vault *vault, struct roster *roster)
{
    *roster = (struct roster){0};
    roster->exists = fields_load(&roster->fields, vault->roster_path, ROSTER_FORMAT);
    size_t argument_count = 0;
    while (roster->exists) {
        struct entry entry = {.name = fields_take(&roster->fields)};
        entry.uri = fields_take(&roster->fields);
        entry.key_file = fields_take(&roster->fields);
        const char *security = fields_take(&roster->fields);
        if (!security)
            break;
        entry.insecure = security[0];
        if (entry.name[0] && roster->count < MAX_LINKS)
            roster->entries[roster->count++] = entry;
        else if (!entry.name[0] && argument_count < MAX_ARGUMENTS)
            roster->arguments[argument_count++] = (char *)entry.uri;
    }
}

/* The next host may start in another folder. */
static void add_path(struct wire_buffer *fields, const char *text, size_t prefix_length)
{
    const char *path = text + prefix_length;
    char folder[PATH_MAX];
    wire_buffer_append(fields, text, prefix_length);
    if (path[0] && !strchr("/@", path[0]) && getcwd(folder, sizeof(folder))) {
        wire_buffer_append(fields, folder, strlen(folder));
        wire_buffer_append(fields, "/", 1);
    }
    fields_add(fields, path);
}

static void add_entry(struct wire_buffer *fields, struct entry entry)
{
    fields_add(fields, entry.name);
    if (starts_with(entry.uri, "shm:") || starts_with(entry.uri, "spill:"))
        add_path(fields, entry.uri, strcspn(entry.uri, ":") + 1);
    else
        fields_add(fields, entry.uri);
    add_path(fields, entry.key_file ? entry.key_file : "", 0);
    fields_add(fields, entry.insecure ? "insecure" : "");
}

void roster_save(struct vault *vault)
{
    struct wire_buffer fields = {0};
    fields_add(&fields, ROSTER_FORMAT);
    for (size_t i = 0; i < vault->link_count; i++) {
        const struct link *link = vault->links[i];
        add_entry(&fields, (struct entry){link->name, link->uri, link->key_file, link->insecure});
    }
    for (char **argument = embedded_arguments(vault); argument && *argument; argument++)
        add_entry(&fields, (struct entry){.name = "", .uri = *argument});
    int error = fields_save(&fields, vault->roster_path);
    if (error)
        log_warning("cannot write %s: %s; the next host needs this one's --blade, --spill and "
                    "--key-file",
                    vault->roster_path, strerror(-error));
    lives_record(vault);
}

static bool add_spill(struct vault *vault, const char *path)
{
    char *uri = must_format("spill:%s", path);
    bool is_added = link_want(vault, uri, uri);
    free(uri);
    return is_added;
}

static bool is_stray(const struct vault *vault, int blade)
{
    const struct blade_record *record = record_of(vault, blade);
    const uint64_t *copies = vault->table.copies[blade];
    return !vault->blades[blade].link && !record->replaced && !record->lost &&
           copies[COPY_STORED] + copies[COPY_DROPPING] > 0;
}

static int stray_embedded_blade(const struct vault *vault)
{
    FOR_EACH_BIT (blade, blades_known(vault))
        if (is_stray(vault, blade) && embedded_is_at(vault, record_of(vault, blade)->name))
            return blade;
    return NO_BLADE;
}

/* Its pages are where it was started with them, whatever today's options say. */
static bool start_embedded(struct vault *vault, char **arguments, struct roster *roster)
{
    int blade = stray_embedded_blade(vault);
    if (blade != NO_BLADE && roster->exists && vault->table.copies[blade][COPY_STORED] > 0 &&
        strcmp(embedded_backing(arguments), embedded_backing(roster->arguments)) != 0) {
        log_warning("the embedded blade has pages, so it keeps its earlier options; a new "
                    "--backing takes effect at a start with no guests");
        arguments = roster->arguments;
    }
    return embedded_start(vault, arguments, blade);
}

static const char *check_list(const struct vault_options *options)
{
    bool has_name = false;
    for (size_t i = 0; i < options->blade_count; i++) {
        has_name |= names_is_name(options->blades[i]);
        for (size_t earlier = 0; earlier < i; earlier++)
            if (strcmp(options->blades[earlier], options->blades[i]) == 0)
                return "a blade is given twice; give each --blade once";
    }
    if (options->copies > max_u64(options->blade_count, 1) && !has_name)
        return "--copies needs that many blades; add a --blade for each copy";
    return NULL;
}

/* Logs the cause if it fails. */
static bool add_named(struct vault *vault, const struct vault_options *options,
                      struct roster *roster)
{
    if (options->spill && !add_spill(vault, options->spill))
        return false;
    for (size_t i = 0; i < options->blade_count; i++)
        if (!names_add(vault, options->blades[i]))
            return false;
    if (options->blade_count > 0)
        return true;
    if (!vault->embedded)
        return start_embedded(vault, options->embedded_blade_arguments, roster);
    embedded_want(vault);
    return true;
}

static void retire(struct link *link)
{
    link->is_retiring = true;
    uint64_t pages = link_pages(link);
    if (pages > 0)
        log_info("%s is no longer named; moving its %llu pages away", link->name,
                 (unsigned long long)pages);
}

static struct entry find_entry(const struct vault *vault, const struct roster *roster,
                               const char *name)
{
    for (size_t i = 0; i < roster->count; i++)
        if (strcmp(roster->entries[i].name, name) == 0)
            return roster->entries[i];
    const struct store_options *today = &vault->store_options;
    return (struct entry){name, name, today->key_file ? today->key_file : "", today->insecure};
}

static void adopt_stray(struct vault *vault, struct entry entry, int blade)
{
    if (starts_with(entry.uri, "spill:") && access(entry.uri + strlen("spill:"), F_OK))
        return;
    struct link *link = link_add(vault, entry.uri, entry.name);
    if (!link)
        return;
    link_bind(link, blade);
    link_set_key(link, entry.key_file[0] ? entry.key_file : NULL, entry.insecure);
    retire(link);
    if (link_open(link))
        return;
    link_set_key(link, vault->store_options.key_file, vault->store_options.insecure);
    if (!entry.key_file[0] || !link->key_file || !link_open(link))
        link_remove(link);
}

static void adopt_strays(struct vault *vault, struct roster *roster)
{
    int embedded = stray_embedded_blade(vault);
    if (embedded != NO_BLADE && !vault->embedded &&
        embedded_start(vault, roster->arguments, embedded))
        retire(vault->blades[embedded].link);
    FOR_EACH_BIT (blade, blades_known(vault))
        if (is_stray(vault, blade) && blade != embedded)
            adopt_stray(vault, find_entry(vault, roster, record_of(vault, blade)->name), blade);
}

static void set_key(struct vault *vault, const char *key_file, bool insecure)
{
    vault->store_options.key_file = key_file;
    vault->store_options.insecure = insecure;
}

bool roster_start(struct vault *vault, const struct vault_options *options)
{
    const char *problem = check_list(options);
    if (problem) {
        log_error("%s", problem);
        return false;
    }
    struct roster roster;
    roster_load(vault, &roster);
    set_key(vault, copy_or_null(options->key_file), options->insecure);
    bool is_started = add_named(vault, options, &roster);
    if (is_started) {
        names_settle(vault, true);
        adopt_strays(vault, &roster);
        roster_save(vault);
    }
    wire_buffer_clear(&roster.fields);
    vault->is_running = is_started;
    return is_started;
}

/* New links come up only from the loop, so until then they can be taken away without a trace. */
static void undo_additions(struct vault *vault, size_t link_count, uint64_t retiring)
{
    while (vault->link_count > link_count)
        link_remove(vault->links[vault->link_count - 1]);
    for (int i = 0; i < (int)link_count; i++)
        vault->links[i]->is_retiring = retiring & bit_at(i);
}

const char *vault_reload(struct vault *vault, const struct vault_options *options)
{
    const char *problem = check_list(options);
    if (problem)
        return problem;
    struct store_options before = vault->store_options;
    size_t link_count = vault->link_count;
    uint64_t retiring = 0;
    for (int i = 0; i < (int)link_count; i++) {
        retiring |= vault->links[i]->is_retiring ? bit_at(i) : 0;
        vault->links[i]->is_retiring = true;
    }
    set_key(vault, copy_or_null(options->key_file), options->insecure);
    vault->store_options.holds_nothing = vault->table.used == 0;
    bool is_good = add_named(vault, options, &(struct roster){0});
    names_settle(vault, is_good);
    if (!is_good) {
        undo_additions(vault, link_count, retiring);
        free((char *)vault->store_options.key_file);
        vault->store_options = before;
        return "a blade, its key or the spill file cannot be used; the host's log says why";
    }
    free((char *)before.key_file);
    for (int i = 0; i < (int)link_count; i++)
        if (vault->links[i]->is_retiring && !(retiring & bit_at(i)))
            retire(vault->links[i]);
    table_set_wanted_copies(&vault->table, (unsigned)max_u64(options->copies, 1));
    embedded_try_again(vault);
    roster_save(vault);
    links_review_soon(vault);
    mend_now(vault);
    return NULL;
}

/* Drops that a dead store will not confirm stay in the table, for the next start. */
static bool is_done_with(const struct link *link)
{
    if (!link->is_retiring || link->transfers > 0)
        return false;
    return link_copies(link) == 0 ||
           (link_pages(link) == 0 && !link_is_up(link) && now_ns() >= link->awaited_until_ns);
}

void roster_review(struct vault *vault)
{
    size_t before = vault->link_count;
    for (size_t i = before; i-- > 0;) {
        struct link *link = vault->links[i];
        if (!is_done_with(link))
            continue;
        log_info("%s has no pages of this host, and is no longer used", link->name);
        bool is_embedded = link->is_embedded;
        if (is_embedded && link->blade != NO_BLADE)
            drops_abandon(vault, link->blade);
        link_remove(link);
        if (is_embedded)
            embedded_stop(vault, true);
    }
    if (vault->link_count != before)
        roster_save(vault);
}
