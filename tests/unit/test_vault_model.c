/* A host that is killed again and again, at any instruction, while it puts, gets and drops pages
 * on blades that go down, stall, shrink, are drained and come back empty. Every page must read as
 * the model says, and in the end no blade may hold anything. Usage: test_vault_model [SEED] */
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

#include "base/file.h"
#include "base/log.h"
#include "host/vault/vault.h"
#include "mock_blade.h"
#include "store_client.h"

#define LANES 8
#define LANE_PAGES 96
#define LIVES 40
#define STEPS_PER_LIFE 1500

/* For the children, in which cmocka cannot report. */
#define REQUIRE(condition)                                                                         \
    ((condition) ? (void)0 : (printf("line %d: %s\n", __LINE__, #condition), exit(1)))

struct model_page {
    _Atomic uint32_t deposit;
    uint64_t seed;
};

static struct {
    struct model_page pages[LANES * LANE_PAGES];
    _Atomic uint64_t steps;
    uint64_t next_seed;
    uint64_t verified;
} *model;

/* Each lane has its own pages and group, and one request at a time. */
static struct lane {
    struct vault_request request;
    bool is_putting;
    bool is_getting;
    uint64_t buffers[VAULT_BATCH_PAGES][KEYED_WORDS];
} lanes[LANES];

static char folder[] = "/dev/shm/memblade-test-XXXXXX";
static char spill[64];
static unsigned seed = 1;
static struct loop *loop;
static struct vault *vault;
static struct vault_options options = {
    .blades = {"shm:0", "shm:1", "shm:2"}, .blade_count = 3, .copies = 2, .is_private = true};

static void forget(struct model_page *page)
{
    uint32_t deposit = page->deposit;
    page->deposit = 0;
    if (deposit)
        vault_drop(vault, deposit);
}

static bool take_back(struct vault_owner *owner, uint64_t tag, uint32_t deposit, const void *page)
{
    (void)owner;
    if (lanes[tag / LANE_PAGES].is_getting || model->pages[tag].deposit != deposit)
        return false;
    REQUIRE(keyed_matches(page, model->pages[tag].seed));
    forget(&model->pages[tag]);
    return true;
}

static void request_done(struct vault_request *request)
{
    struct lane *lane = CONTAINER_OF(request, struct lane, request);
    REQUIRE(lane->is_putting != lane->is_getting);
    for (uint32_t i = 0; i < request->count; i++) {
        const struct vault_page *page = &request->pages[i];
        if (lane->is_putting)
            model->pages[page->tag].deposit = page->deposit;
        else
            REQUIRE(!page->lost && keyed_matches(page->data, model->pages[page->tag].seed));
        model->verified += lane->is_getting;
    }
    lane->is_putting = lane->is_getting = false;
}

static void start_request(struct lane *lane, unsigned first, unsigned count, bool is_put)
{
    struct vault_request *request = &lane->request;
    *request = (struct vault_request){.group = 1 + (lane - lanes), .done = request_done};
    for (unsigned tag = first; tag < first + count; tag++) {
        struct model_page *known = &model->pages[tag];
        if (is_put != !known->deposit)
            continue;
        struct vault_page *page = &request->pages[request->count];
        *page = (struct vault_page){
            .data = lane->buffers[request->count++], .tag = tag, .deposit = known->deposit};
        if (is_put)
            known->seed = ++model->next_seed;
        keyed_fill(page->data, is_put ? known->seed : 0);
        page->checksum = page_checksum(page->data);
    }
    lane->is_putting = is_put;
    lane->is_getting = !is_put;
    (is_put ? vault_put : vault_get)(vault, request);
}

static void use_a_lane(void)
{
    struct lane *lane = &lanes[rand() % LANES];
    unsigned count = 1 + rand() % (rand() % 4 ? 8 : VAULT_BATCH_PAGES);
    unsigned first = (lane - lanes) * LANE_PAGES + rand() % (LANE_PAGES - count + 1);
    if (lane->is_getting && rand() % 8 == 0) {
        vault_cancel_get(vault, &lane->request);
        lane->is_getting = false;
    }
    if (lane->is_getting || lane->is_putting)
        return;
    if (rand() % 4)
        start_request(lane, first, count, rand() % 2);
    else
        while (count-- > 0)
            forget(&model->pages[first++]);
}

static uint64_t statistic(const char *name)
{
    json_t *stats = json_object();
    vault_describe(vault, stats);
    uint64_t value = (uint64_t)json_integer_value(json_object_get(stats, name));
    json_decref(stats);
    return value;
}

static void heal(int blade)
{
    mock_blades[blade].is_down = mock_blades[blade].is_stalled = false;
    mock_blades[blade].grant_pages = MOCK_SLOTS;
    mock_announce(blade);
    vault_undrain(vault, options.blades[blade]);
}

static void disturb_a_blade(void)
{
    int blade = rand() % MOCK_BLADES;
    struct vault_drain drain = {0};
    switch (rand() % 16) {
    case 0:
        mock_blades[blade].is_down = true;
        break;
    case 1:
        mock_blades[blade].is_stalled = true;
        break;
    case 2:
    case 3:
        mock_blades[blade].grant_pages = rand() % 200;
        break;
    case 4:
        if (!vault_drain(vault, options.blades[blade], &drain))
            vault_stop_waiting(vault, &drain);
        break;
    case 5:
    case 6:
        if (statistic("missing_copies") == 0)
            mock_wipe(blade);
        break;
    default:
        heal(blade);
    }
    mock_announce(blade);
}

static void recover(void)
{
    static struct vault_owner owner = {take_back};
    loop = loop_create();
    vault = vault_open(loop, &options, folder, &owner);
    REQUIRE(vault);
    for (size_t i = 0; i < COUNT_OF(model->pages); i++)
        REQUIRE(!model->pages[i].deposit || vault_adopt(vault, model->pages[i].deposit));
    vault_finish_recovery(vault);
}

static _Noreturn void live(void)
{
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    REQUIRE(freopen("/dev/null", "w", stderr));
    recover();
    for (;; model->steps++) {
        use_a_lane();
        loop_step(loop, MICROSECONDS(100));
        loop_step(loop, 0);
        if (rand() % 40 == 0)
            disturb_a_blade();
    }
}

static void live_and_be_killed(unsigned life)
{
    uint64_t last_step = model->steps + 1 + rand() % STEPS_PER_LIFE;
    fflush(stdout);
    pid_t child = fork();
    if (child == 0) {
        srand(seed * LIVES + life);
        live();
    }
    for (uint64_t end = now_ns() + SECONDS(60); model->steps < last_step; sleep_ns(MILLISECONDS(2)))
        assert_true(waitpid(child, NULL, WNOHANG) == 0 && now_ns() < end);
    int status;
    kill(child, SIGKILL);
    waitpid(child, &status, 0);
    assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
}

static void nothing_is_lost_or_leaked(void **state)
{
    (void)state;
    for (unsigned life = 0; life < LIVES; life++)
        live_and_be_killed(life);
    assert_true(model->verified > 1000);
    recover();
    for (int blade = 0; blade < MOCK_BLADES; blade++)
        heal(blade);
    for (unsigned first = 0; first < COUNT_OF(model->pages); first += 32) {
        start_request(&lanes[first / LANE_PAGES], first, 32, false);
        STEP_UNTIL(loop, !lanes[first / LANE_PAGES].is_getting);
    }
    STEP_UNTIL(loop, statistic("missing_copies") == 0);
    for (size_t i = 0; i < COUNT_OF(model->pages); i++)
        forget(&model->pages[i]);
    STEP_UNTIL(loop, statistic("deposits") + statistic("pending_drops") == 0);
    assert_true(vault_close(vault, true));
    loop_destroy(loop);
    for (int blade = 0; blade < MOCK_BLADES; blade++)
        assert_int_equal(mock_pages(blade), 0);
    struct stat status;
    assert_true(stat(spill, &status) == 0 && status.st_size == PAGE_BYTES);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(nothing_is_lost_or_leaked)};
    seed = argc > 1 ? (unsigned)atoi(argv[1]) : seed;
    srand(seed);
    model = mmap(NULL, sizeof(*model), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    REQUIRE(mkdtemp(folder));
    snprintf(spill, sizeof(spill), "%s/spill", folder);
    options.spill = spill;
    mock_reset();
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    file_remove_tree(folder);
    return failures;
}
