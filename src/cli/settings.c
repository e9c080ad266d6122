#include "cli/settings.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "cli/help.h"
#include "cli/options.h"
#include "cli/settings_check.h"
#include "service/ini_file.h"

/* One use of an option. */
struct choice {
    const struct option *option;
    const char *value;
    unsigned line; /* in the config file; 0 for a flag */
};

struct reading {
    const struct command_help *command;
    struct settings *settings;
    struct choice *choices;
    size_t count;
};

_Noreturn static void give_up(const struct reading *reading)
{
    exit(reading->command->scopes & FOR_GUEST ? EXIT_RUN_FAILED : EXIT_USAGE);
}

#define REFUSE(reading, ...) (log_error(__VA_ARGS__), give_up(reading))

/* The first choice of an option in `scopes`, with this name if `name` is given. */
static const struct choice *find_choice(const struct reading *reading, const char *name,
                                        unsigned scopes)
{
    for (size_t i = 0; i < reading->count; i++) {
        const struct option *option = reading->choices[i].option;
        if (option->scopes & scopes && (!name || strcmp(option->name, name) == 0))
            return &reading->choices[i];
    }
    return NULL;
}

static const char *store_value(struct settings *settings, const struct option *option,
                               const char *value)
{
    char *field = (char *)settings + option->offset;
    if (!*value)
        return "the value is empty";
    if (option->repeats) {
        size_t *count = (size_t *)((char *)settings + option->count_offset);
        if (*count == option->repeats)
            return must_format("it may be given %zu times at most", option->repeats);
        field += sizeof(char *) * (*count)++;
    }
    return option->read(option, value, field);
}

static void choose(struct reading *reading, struct choice choice)
{
    const char *name = choice.option->name;
    const char *problem = store_value(reading->settings, choice.option, choice.value);
    if (problem && choice.line)
        REFUSE(reading, "%s:%u: %s = %s: %s", reading->settings->config, choice.line, name,
               choice.value, problem);
    if (problem)
        REFUSE(reading, "--%s '%s': %s", name, choice.value, problem);
    reading->choices = must_resize(reading->choices, reading->count + 1, sizeof(choice));
    reading->choices[reading->count++] = choice;
}

static const struct option *find_flag(const struct reading *reading, const char *word)
{
    const struct command_help *command = reading->command;
    if (strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0) {
        help_print(command);
        exit(EXIT_SUCCESS);
    }
    int dashes = word[1] == '-' ? 2 : 1;
    char name[64];
    snprintf(name, sizeof(name), "%.*s", (int)strcspn(word + dashes, "="), word + dashes);
    const struct option *option = dashes == 2 ? option_find(name, command->scopes) : NULL;
    if (!option)
        REFUSE(reading, "unknown option '%.*s%s'; the nearest is '--%s'; see 'memblade %s --help'",
               dashes, word, name, option_nearest(name, command->scopes), command->name);
    return option;
}

/* Returns the word after the flag and its value. */
static char **read_flag(struct reading *reading, char **word)
{
    const struct option *option = find_flag(reading, *word);
    const char *equals = strchr(*word, '=');
    const char *value = equals ? equals + 1 : "yes";
    if (!equals && option->value_name) {
        value = *++word;
        if (!value || strncmp(value, "--", 2) == 0)
            REFUSE(reading, "--%s needs a value: --%s %s", option->name, option->name,
                   option->value_name);
    }
    choose(reading, (struct choice){option, value, 0});
    return word + 1;
}

static void read_words(struct reading *reading, char **word)
{
    const struct command_help *command = reading->command;
    struct settings *settings = reading->settings;
    bool flags_ended = false;
    while (*word && !settings->guest.command) {
        if (!flags_ended && strcmp(*word, "--") == 0) {
            flags_ended = true;
            word++;
        } else if (!flags_ended && (*word)[0] == '-') {
            word = read_flag(reading, word);
        } else if (command->scopes & FOR_GUEST) {
            settings->guest.command = word;
        } else if (command->scopes & FOR_KEYGEN && !settings->admin.file) {
            settings->admin.file = *word++;
        } else {
            REFUSE(reading, "unexpected '%s'; see 'memblade %s --help'", *word, command->name);
        }
    }
}

static unsigned section_scopes(const struct reading *reading, const struct ini_entry *entry)
{
    unsigned scopes = reading->command->scopes & ~(unsigned)(FOR_GUEST | FOR_CONFIG);
    const char *own = scopes & FOR_HOST ? "host" : "blade";
    if (!*entry->section || strcmp(entry->section, own) == 0)
        return scopes;
    if (strcmp(entry->section, "blade") != 0)
        REFUSE(reading, "%s:%u: '%s' is in the section [%s]; put it under [%s]",
               reading->settings->config, entry->line, entry->key, entry->section, own);
    return FOR_POOL;
}

static bool is_overruled(const struct reading *reading, const struct option *option)
{
    const struct choice *same = find_choice(reading, option->name, option->scopes);
    const struct choice *blade = find_choice(reading, "blade", FOR_HOST);
    return (same && !same->line) || (option->scopes & FOR_POOL && blade && !blade->line);
}

static void read_entry(struct reading *reading, const struct ini_entry *entry)
{
    const char *path = reading->settings->config;
    unsigned scopes = section_scopes(reading, entry);
    const struct option *option = option_find(entry->key, scopes);
    if (!option && reading->command->scopes & FOR_GUEST && option_find(entry->key, FOR_HOST_DAEMON))
        REFUSE(reading, "%s:%u: a private host chooses its own '%s'; to join a host, use --host",
               path, entry->line, entry->key);
    if (!option || !option->help) {
        const char *nearest = option_nearest(entry->key, scopes);
        ini_file_refuse_key(path, entry, &nearest, 1);
        give_up(reading);
    }
    if (is_overruled(reading, option))
        return;
    const struct choice *earlier = find_choice(reading, option->name, option->scopes);
    if (earlier && !option->repeats)
        REFUSE(reading, "%s:%u: '%s' is already set on line %u; remove one of the two", path,
               entry->line, entry->key, earlier->line);
    choose(reading, (struct choice){option, must_format("%s", entry->value), entry->line});
}

static void read_config(struct reading *reading)
{
    struct ini_file file;
    if (!ini_file_read(reading->settings->config, &file))
        give_up(reading);
    for (size_t i = 0; i < file.count; i++)
        read_entry(reading, &file.entries[i]);
    ini_file_free(&file);
}

/* The choices in `scopes` as flags for another process, after `first` if that is given. */
static char **forward(const struct reading *reading, unsigned scopes, char *first)
{
    char **flags = must_allocate(reading->count + 2, sizeof(*flags));
    size_t count = first != NULL;
    flags[0] = first;
    for (size_t i = 0; i < reading->count; i++) {
        const struct choice *choice = &reading->choices[i];
        if (choice->option->scopes & scopes)
            flags[count++] = must_format("--%s=%s", choice->option->name, choice->value);
    }
    return flags;
}

static char *default_capacity_flag(const struct settings *settings)
{
    if (settings->blade.capacity_bytes || settings->host.blade_count)
        return NULL;
    long mebibytes = sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE) >> 20;
    return must_format("--capacity=%ldM", mebibytes / 2);
}

static void refuse_misplaced(const struct reading *reading)
{
    const struct choice *for_host = find_choice(reading, NULL, FOR_HOST | FOR_POOL | FOR_CONFIG);
    const struct choice *for_pool = find_choice(reading, NULL, FOR_POOL);
    if (reading->settings->guest.host && for_host)
        REFUSE(reading, "--%s sets up a private host, so it cannot go with --host; %s",
               for_host->option->name,
               strcmp(for_host->option->name, "local") == 0
                   ? "use --max to limit this guest, or 'memblade set' for the host"
                   : "give it to 'memblade host'");
    if (reading->settings->host.blade_count && for_pool)
        REFUSE(reading,
               "--%s sets up the embedded blade, so it cannot go with --blade; give it to "
               "'memblade blade'",
               for_pool->option->name);
}

void settings_read(char **argv, struct settings *settings)
{
    *settings = (struct settings){
        .host = {.scan_cpu_percent = 20, .copies = 1, .blade_weight = 1},
        .blade = {.compress = true, .max_connections = 1024},
        .admin = {.interval_ns = SECONDS(1)},
    };
    struct reading reading = {help_find(argv[0]), settings, NULL, 0};
    unsigned scopes = reading.command->scopes;
    read_words(&reading, argv + 1);
    if (settings->config && !settings->guest.host)
        read_config(&reading);
    refuse_misplaced(&reading);
    const char *problem = settings_check(settings, scopes);
    if (problem)
        REFUSE(&reading, "%s", problem);
    if (scopes & FOR_GUEST)
        settings->guest.host_arguments = forward(&reading, FOR_HOST | FOR_POOL, NULL);
    if (scopes & FOR_HOST_DAEMON)
        settings->host.embedded_blade_arguments =
            forward(&reading, FOR_POOL, default_capacity_flag(settings));
    settings->choices = reading.choices;
}
