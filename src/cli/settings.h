/* Flags and config files, read through one table of options. */
#pragma once

#include "blade/blade.h"
#include "export/options.h"
#include "host/options.h"
#include "service/option.h"

#define SYSTEM_HOST_SOCKET "/run/memblade/host.sock"
#define EXIT_RUN_FAILED 125
#define SIZE_NOT_GIVEN UINT64_MAX

struct guest_options {
    const char *host; /* NULL: start a private one */
    const char *name;
    const char *share;
    bool no_share;
    uint64_t min_bytes;
    uint64_t max_bytes; /* 0: no ceiling */
    uint64_t weight;    /* 0: not given */
    uint64_t slowdown;  /* as in proto/annex.h */
    const char *stats;
    const char *argv0; /* NULL: the command's own */
    char **command;
    char **host_arguments; /* the host and blade options given, as "--name=value"; ends in NULL */
};

/* For stat, set, drain, top, doctor and keygen. */
struct admin_options {
    const char *host;
    const char *blade;
    const char *key_file;
    bool insecure;
    bool json;
    bool check;
    uint64_t local_bytes;
    struct keep_free keep_free;
    const char *guest;
    uint64_t min_bytes; /* or SIZE_NOT_GIVEN */
    uint64_t max_bytes; /* likewise */
    uint64_t weight;
    uint64_t slowdown;
    bool home;
    bool dry_run;
    bool force;
    uint64_t capacity_bytes;
    const char *lost;
    const char *forget;
    bool undo;
    uint64_t interval_ns;
    const char *tenant;
    const char *file;
};

struct settings {
    struct guest_options guest;
    struct host_options host;
    struct blade_options blade;
    struct export_options export;
    struct admin_options admin;
    const char *config;
    char **words;           /* the command line, from the command's name on */
    struct choice *choices; /* owns the text that was read from the config file */
    size_t choice_count;
};

/* `argv[0]` is the command's name. Handles --help. On bad input it says why and exits: 125 for
 * `run`, otherwise 2. Applies defaults, and refuses options that contradict each other. */
void settings_read(char **argv, struct settings *settings);
/* Reads the same words, and so the config file, again. Logs and returns false on bad input. */
bool settings_reread(const struct settings *old, struct settings *fresh);
/* For those of a host. */
void settings_free(struct settings *settings);
/* Whether both give the option of this name the same value, or neither gives it. */
bool settings_agree(const struct settings *one, const struct settings *other, const char *name);
