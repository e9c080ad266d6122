#include "cli/stats.h"

uint64_t stat_charged(const json_t *guest, const char *key)
{
    char charged[64];
    snprintf(charged, sizeof(charged), "charged_%s", key);
    return json_get_count(guest, json_object_get(guest, charged) ? charged : key);
}

const char *stat_text(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

static struct size_text brief(double value, double step, const char *const *units)
{
    size_t unit = 0;
    for (; value >= 999.5 && units[unit + 1]; unit++)
        value /= step;
    struct size_text result;
    int decimals = unit > 0 && value < 99.95;
    snprintf(result.text, sizeof(result.text), "%.*f%s", decimals, value, units[unit]);
    return result;
}

struct size_text brief_size(uint64_t bytes)
{
    return brief((double)bytes, 1024, (const char *[]){"", "K", "M", "G", "T", "P", "E", NULL});
}

struct size_text brief_count(double count)
{
    return brief(count, 1000, (const char *[]){"", "k", "M", "G", "T", "P", "E", NULL});
}

struct size_text brief_time(double ns)
{
    if (ns == 0)
        return (struct size_text){"0"};
    return brief(ns, 1000, (const char *[]){"ns", "us", "ms", "s", NULL});
}

struct size_text brief_percent(uint64_t parts_per_million)
{
    struct size_text result;
    double percent = (double)min_u64(parts_per_million, 9990000) / 1e4;
    snprintf(result.text, sizeof(result.text), "%.*f%%", percent < 99.95, percent);
    return result;
}

static uint64_t bucket_count(const json_t *latency, size_t bucket)
{
    return (uint64_t)json_integer_value(json_array_get(json_object_get(latency, "counts"), bucket));
}

/* Faults in the first `buckets` buckets. */
static uint64_t faults_between(const json_t *now, const json_t *before, size_t buckets)
{
    uint64_t total = 0;
    for (size_t i = 0; i < buckets; i++)
        total += excess_u64(bucket_count(now, i), bucket_count(before, i));
    return total;
}

struct size_text latency_p99(const json_t *now, const json_t *before)
{
    const json_t *bounds = json_object_get(now, "bounds_ns");
    size_t count = json_array_size(bounds);
    uint64_t total = faults_between(now, before, count + 1);
    if (total == 0 || count == 0)
        return (struct size_text){"-"};
    for (size_t i = 0; i < count; i++)
        if (faults_between(now, before, i + 1) >= total - total / 100)
            return brief_time(json_number_value(json_array_get(bounds, i)));
    struct size_text beyond;
    snprintf(beyond.text, sizeof(beyond.text), ">%.14s",
             brief_time(json_number_value(json_array_get(bounds, count - 1))).text);
    return beyond;
}

struct size_text latency_mean(const json_t *now, const json_t *before)
{
    uint64_t total = faults_between(now, before, json_array_size(json_object_get(now, "counts")));
    uint64_t sum_ns = excess_u64(json_get_count(now, "sum_ns"), json_get_count(before, "sum_ns"));
    return total ? brief_time((double)sum_ns / (double)total) : (struct size_text){"-"};
}
