#include "harness/results.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <time.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"

#define JSON_STYLE (JSON_INDENT(1) | JSON_REAL_PRECISION(9))

static json_t *cpu_model(void)
{
    char text[4096];
    const char *line =
        file_read_text("/proc/cpuinfo", text, sizeof(text)) > 0 ? strstr(text, "model name") : NULL;
    const char *colon = line ? strstr(line, ": ") : NULL;
    return colon ? json_stringn(colon + 2, strcspn(colon + 2, "\n")) : NULL;
}

static json_t *describe_machine(void)
{
    struct utsname system;
    uname(&system);
    return json_pack("{ss so? sI sI}", "kernel", system.release, "cpu", cpu_model(), "cores",
                     (json_int_t)sysconf(_SC_NPROCESSORS_ONLN), "memory_bytes",
                     (json_int_t)KIB(file_read_number("/proc/meminfo", "MemTotal:")));
}

static void write_json(FILE *file, const json_t *document)
{
    json_dumpf(document, file, JSON_STYLE);
    fputc('\n', file);
}

static void write_csv(FILE *file, const json_t *document)
{
    table_write_csv(file, json_object_get(document, "rows"));
}

static const char *name_of(const struct results *results)
{
    return json_string_value(json_object_get(results->document, "benchmark"));
}

static void save(const struct results *results, const char *extension,
                 void (*write_to)(FILE *, const json_t *))
{
    char *path = must_format("%s/%s.%s", results->folder, name_of(results), extension);
    char *draft = must_format("%s.new", path);
    FILE *file = fopen(draft, "we");
    if (file)
        write_to(file, results->document);
    if (!file || ferror(file) || fclose(file) || rename(draft, path))
        log_fatal("cannot write %s: %s; choose another folder with --out", path, strerror(errno));
    free(draft);
    free(path);
}

static void save_both(const struct results *results)
{
    save(results, "json", write_json);
    save(results, "csv", write_csv);
}

static void make_folder(const char *folder)
{
    char *path = must_format("%s/", folder);
    for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        mkdir(path, 0777);
        *slash = '/';
    }
    if (!*folder || access(path, W_OK))
        usage_error("cannot write results in '%s'; choose another folder with --out", folder);
    free(path);
}

/* Earlier results stay as they are until there is a row to replace them. */
void results_open(struct results *results, const char *name, const struct flag *flags)
{
    char started[32];
    struct tm calendar;
    time_t now = time(NULL);
    strftime(started, sizeof(started), "%FT%TZ", gmtime_r(&now, &calendar));
    log_set_quiet(results->quiet);
    make_folder(results->folder);
    results->document =
        json_pack("{si ss ss ss so so sb s[]}", "format", RESULTS_FORMAT, "benchmark", name,
                  "version", MEMBLADE_VERSION, "started", started, "machine", describe_machine(),
                  "settings", flags_describe(flags), "complete", false, "rows");
}

void results_add(struct results *results, json_t *row)
{
    json_array_append_new(json_object_get(results->document, "rows"), row);
    save_both(results);
}

void results_finish(struct results *results, const struct column *columns)
{
    json_object_set_new(results->document, "complete", json_true());
    save_both(results);
    log_info("results are in %s/%s.json and .csv", results->folder, name_of(results));
    if (results->json)
        write_json(stdout, results->document);
    else
        table_print(stdout, json_object_get(results->document, "rows"), columns, results->markdown);
    json_decref(results->document);
    results->document = NULL;
}
