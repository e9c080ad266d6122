/* Reading cgroups, from folders that are laid out as the kernel's are, and the budget that follows.
 */
#include "seeded.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "host/auto_budget.h"

static const char mounts[] =
    "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
    "30 22 0:26 / /sys/fs/cgroup/unified rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
    "31 22 0:27 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "32 22 0:28 /docker/a /my\\040groups rw - cgroup cgroup rw,memory\n";

static void expect_folder(const char *memberships, const char *expected)
{
    char *folder = cgroup_locate(mounts, memberships);
    assert_string_equal(folder ? folder : "none", expected);
    free(folder);
}

static void a_process_is_found_under_either_version(void **unused)
{
    (void)unused;
    expect_folder("0::/machine.slice/vm:1\n", "/sys/fs/cgroup/unified/machine.slice/vm:1");
    expect_folder("0::/\n", "/sys/fs/cgroup/unified");
    expect_folder("4:memory:/docker/a/b\n1:cpu,cpuacct:/\n0::/x\n", "/my groups/b");
    expect_folder("0::/x\n4:memory:/docker/a\n", "/my groups");
    expect_folder("4:memory:/docker/ab\n", "none");
    expect_folder("0::/../elsewhere\n", "none");
    expect_folder("", "none");
}

static void put(const char *path, const char *text)
{
    FILE *file = fopen(path, "w");
    if (!file)
        abort();
    fputs(text, file);
    fclose(file);
}

static int enter_tree(void **folder)
{
    *folder = strdup("/tmp/memblade-cgroups-XXXXXX");
    if (!mkdtemp(*folder) || chdir(*folder) || mkdir("top", 0700) || mkdir("top/a", 0700))
        return -1;
    put("top/cgroup.procs", "");
    put("top/a/cgroup.procs", "");
    return 0;
}

static int leave_tree(void **folder)
{
    int error = chdir("/") || file_remove_tree(*folder);
    free(*folder);
    return error;
}

static void expect_room(const char *folder, uint64_t total, uint64_t free_bytes)
{
    struct memory_room room;
    assert_true(free_memory_of_cgroup(folder, &room));
    assert_int_equal(room.total_bytes, total);
    assert_int_equal(room.free_bytes, free_bytes);
}

static void version_2_counts_cache_as_free_and_heeds_high(void **unused)
{
    (void)unused;
    struct memory_room room;
    put("top/a/memory.max", "max\n");
    put("top/a/memory.high", "max\n");
    assert_false(free_memory_of_cgroup("top/a", &room));
    assert_false(free_memory_of_cgroup("top/gone", &room));
    put("top/a/memory.max", "1000\n");
    put("top/a/memory.current", "900\n");
    put("top/a/memory.stat",
        "anon 300\nfile 590\nshmem 200\ninactive_file 300\nactive_file 90\nslab_reclaimable 10\n");
    expect_room("top/a", 1000, 500);
    put("top/a/memory.high", "400\n");
    expect_room("top/a", 400, 0);
}

static void version_1_sees_a_limit_above_a_container(void **unused)
{
    (void)unused;
    struct memory_room room;
    const char *stat = "inactive_file 1\nhierarchical_memory_limit 800\ntotal_shmem 100\n"
                       "total_inactive_file 200\ntotal_active_file 50\n";
    put("top/a/memory.limit_in_bytes", "9223372036854771712\n");
    put("top/a/memory.stat", stat);
    assert_false(free_memory_of_cgroup("top/a", &room));
    put("top/memory.limit_in_bytes", "9223372036854771712\n");
    put("top/memory.usage_in_bytes", "650\n");
    put("top/memory.stat", stat);
    expect_room("top", 800, 400);
    put("top/memory.limit_in_bytes", "700\n");
    expect_room("top", 700, 300);
    char folder[] = "top/a";
    assert_true(cgroup_go_up(folder));
    assert_false(cgroup_go_up(folder));
    assert_string_equal(folder, "top");
}

static uint64_t budget_mib(uint64_t guests, uint64_t free_mib, double yield, struct keep_free keep)
{
    struct memory_reading reading = {{MIB(1000), MIB(free_mib)}, MIB(guests), yield};
    return (auto_budget_bytes(&reading, &keep) + KIB(512)) >> 20;
}

static void the_budget_leaves_what_is_to_be_kept_free(void **unused)
{
    (void)unused;
    struct keep_free usual = {0};
    assert_int_equal(budget_mib(300, 600, 1, usual), 700);
    assert_int_equal(budget_mib(300, 100, 1, usual), 200);
    assert_int_equal(budget_mib(300, 600, 1, (struct keep_free){true, MIB(850), 0}), 50);
    assert_int_equal(budget_mib(300, 600, 1, (struct keep_free){true, 0, 0}), 900);
    /* Others have used up the margin. */
    assert_int_equal(budget_mib(60, 100, 1, usual), 40);
    /* An embedded blade that compresses nothing. */
    assert_int_equal(budget_mib(300, 100, 0, usual), 350);
}

static void a_growing_neighbour_is_seen_in_time(void **unused)
{
    (void)unused;
    for (uint64_t seed = 1, round = 0; round < 200; round++) {
        uint64_t total = MIB(256 + roll(&seed, 60000)), guests = total / 4 * 3, other = 0;
        uint64_t bytes_per_ms = KIB(1 + roll(&seed, 1000));
        while (other < total / 4 * 3) {
            assert_true(guests + other < total);
            struct memory_reading reading = {{total, total - guests - other}, guests, 1};
            guests = min_u64(guests, auto_budget_bytes(&reading, &(struct keep_free){0}));
            other += auto_budget_interval_ns(&reading.room) / MILLISECONDS(1) * bytes_per_ms;
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_process_is_found_under_either_version),
        cmocka_unit_test_setup_teardown(version_2_counts_cache_as_free_and_heeds_high, enter_tree,
                                        leave_tree),
        cmocka_unit_test_setup_teardown(version_1_sees_a_limit_above_a_container, enter_tree,
                                        leave_tree),
        cmocka_unit_test(the_budget_leaves_what_is_to_be_kept_free),
        cmocka_unit_test(a_growing_neighbour_is_seen_in_time),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
