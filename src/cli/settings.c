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
};

#define REFUSE(...) (log_error(__VA_ARGS__), false)

/* The first choice of an option in `scopes`, with this name if `name` is given. */
static const struct choice *find_choice(const struct settings *settings, const char *name,
                                        unsigned scopes)
{
    for (size_t i = 0; i < settings->choice_count; i++) {
        const struct option *option = settings->choices[i].option;
        if (option->scopes & scopes && (!name || strcmp(option->name, name) == 0))
            return &settings->choices[i];
    }
    return NULL;
}

static void add_choice(struct settings *settings, struct choice choice)
{
    settings->choices = must_resize(settings->choices, settings->choice_count + 1, sizeof(choice));
    settings->choices[settings->choice_count++] = choice;
}

static char **read_flag(const struct reading *reading, char **word)
{
    const struct command_help *command = reading->command;
    if (option_asks_for_help(*word)) {
        help_print(command);
        exit(EXIT_SUCCESS);
    }
    struct option_parser parser = {command->name, option_table, command->scopes, reading->settings};
    struct option_use use;
    word = option_read_flag(&parser, word, &use);
    if (word)
        add_choice(reading->settings, (struct choice){use.option, use.value, 0});
    return word;
}

static bool read_words(const struct reading *reading, char **word)
{
    const struct command_help *command = reading->command;
    struct settings *settings = reading->settings;
    bool flags_ended = false;
    while (word && *word && !settings->guest.command) {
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
            return REFUSE("unexpected '%s'; see 'memblade %s --help'", *word, command->name);
        }
    }
    return word != NULL;
}

/* Logs and returns 0 if the section is not for this command. */
static unsigned section_scopes(const struct reading *reading, const struct ini_entry *entry)
{
    unsigned scopes = reading->command->scopes & ~(unsigned)(FOR_GUEST | FOR_CONFIG);
    const char *own = scopes & FOR_HOST ? "host" : "blade";
    if (!*entry->section || strcmp(entry->section, own) == 0)
        return scopes;
    if (strcmp(entry->section, "blade") == 0)
        return FOR_POOL;
    log_error("%s:%u: '%s' is in the section [%s]; put it under [%s]", reading->settings->config,
              entry->line, entry->key, entry->section, own);
    return 0;
}

static bool is_overruled(const struct settings *settings, const struct option *option)
{
    const struct choice *same = find_choice(settings, option->name, option->scopes);
    const struct choice *blade = find_choice(settings, "blade", FOR_HOST);
    return (same && !same->line) || (option->scopes & FOR_POOL && blade && !blade->line);
}

/* Logs and returns NULL if there is none. */
static const struct option *find_key(const struct reading *reading, const struct ini_entry *entry)
{
    const char *path = reading->settings->config;
    unsigned scopes = section_scopes(reading, entry);
    const struct option *option = option_find(option_table, entry->key, scopes);
    if (!scopes || (option && option->help))
        return option;
    if (reading->command->scopes & FOR_GUEST &&
        option_find(option_table, entry->key, FOR_HOST_DAEMON)) {
        log_error("%s:%u: a private host chooses its own '%s'; to join a host, use --host", path,
                  entry->line, entry->key);
    } else {
        const char *nearest = option_nearest(option_table, entry->key, scopes);
        ini_file_refuse_key(path, entry, &nearest, 1);
    }
    return NULL;
}

static bool read_entry(const struct reading *reading, const struct ini_entry *entry)
{
    struct settings *settings = reading->settings;
    const struct option *option = find_key(reading, entry);
    if (!option || is_overruled(settings, option))
        return option != NULL;
    const struct choice *earlier = find_choice(settings, option->name, option->scopes);
    if (earlier && !option->repeats)
        return REFUSE("%s:%u: '%s' is already set on line %u; remove one of the two",
                      settings->config, entry->line, entry->key, earlier->line);
    char *value = must_format("%s", entry->value);
    add_choice(settings, (struct choice){option, value, entry->line});
    const char *problem = option_store(option, value, settings);
    if (problem)
        log_error("%s:%u: %s = %s: %s", settings->config, entry->line, option->name, value,
                  problem);
    return !problem;
}

static bool read_config(const struct reading *reading)
{
    struct ini_file file;
    if (!ini_file_read(reading->settings->config, &file))
        return false;
    bool good = true;
    for (size_t i = 0; good && i < file.count; i++)
        good = read_entry(reading, &file.entries[i]);
    ini_file_free(&file);
    return good;
}

/* The choices in `scopes` as flags for another process, after `first` if that is given. */
static char **forward(const struct settings *settings, unsigned scopes, char *first)
{
    char **flags = must_allocate(settings->choice_count + 2, sizeof(*flags));
    size_t count = first != NULL;
    flags[0] = first;
    for (size_t i = 0; i < settings->choice_count; i++) {
        const struct choice *choice = &settings->choices[i];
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

static bool is_well_placed(const struct settings *settings)
{
    const struct choice *for_host = find_choice(settings, NULL, FOR_HOST | FOR_POOL | FOR_CONFIG);
    const struct choice *for_pool = find_choice(settings, NULL, FOR_POOL);
    if (settings->guest.host && for_host)
        return REFUSE("--%s sets up a private host, so it cannot go with --host; %s",
                      for_host->option->name,
                      strcmp(for_host->option->name, "local") == 0
                          ? "use --max to limit this guest, or 'memblade set' for the host"
                          : "give it to 'memblade host'");
    if (settings->host.blade_count && for_pool)
        return REFUSE("--%s sets up the embedded blade, so it cannot go with --blade; give it to "
                      "'memblade blade'",
                      for_pool->option->name);
    return true;
}

static bool read_all(char **argv, struct settings *settings)
{
    *settings = (struct settings){
        .host = {.local_bytes = LOCAL_AUTO,
                 .user_max_weight = 10,
                 .scan_cpu_percent = 20,
                 .copies = 1,
                 .blade_weight = 1},
        .blade = {.compress = true, .max_connections = 1024},
        .admin = {.min_bytes = SIZE_NOT_GIVEN,
                  .max_bytes = SIZE_NOT_GIVEN,
                  .interval_ns = SECONDS(1)},
        .words = argv,
    };
    struct reading reading = {help_find(argv[0]), settings};
    if (!read_words(&reading, argv + 1) ||
        (settings->config && !settings->guest.host && !read_config(&reading)) ||
        !is_well_placed(settings))
        return false;
    const char *problem = settings_check(settings, reading.command->scopes);
    if (problem)
        return REFUSE("%s", problem);
    settings_warn(settings);
    if (reading.command->scopes & FOR_GUEST)
        settings->guest.host_arguments = forward(settings, FOR_HOST | FOR_POOL, NULL);
    if (reading.command->scopes & FOR_HOST_DAEMON)
        settings->host.embedded_blade_arguments =
            forward(settings, FOR_POOL, default_capacity_flag(settings));
    return true;
}

void settings_read(char **argv, struct settings *settings)
{
    unsigned scopes = help_find(argv[0])->scopes;
    if (!read_all(argv, settings))
        exit(scopes & FOR_GUEST ? EXIT_RUN_FAILED : EXIT_USAGE);
}

bool settings_reread(const struct settings *old, struct settings *fresh)
{
    bool good = read_all(old->words, fresh);
    if (!good)
        settings_free(fresh);
    return good;
}

void settings_free(struct settings *settings)
{
    for (size_t i = 0; i < settings->choice_count; i++)
        if (settings->choices[i].line)
            free((char *)settings->choices[i].value);
    for (char **flag = settings->host.embedded_blade_arguments; flag && *flag; flag++)
        free(*flag);
    free(settings->host.embedded_blade_arguments);
    free(settings->choices);
    *settings = (struct settings){0};
}

bool settings_agree(const struct settings *one, const struct settings *other, const char *name)
{
    const struct choice *first = find_choice(one, name, ~0U),
                        *second = find_choice(other, name, ~0U);
    return first && second ? strcmp(first->value, second->value) == 0 : first == second;
}
