#include "scheduler.h"

#include <sys/mman.h>

#include "report.h"
#include "scenario.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(saved, stack, bytes) (void)(saved)
#define __sanitizer_finish_switch_fiber(saved, stack, bytes) (void)(saved)
#endif

#define STACK_BYTES KIB(512)
#define MOMENT_NS MICROSECONDS(2)
#define SAVED_REGISTERS 6

struct task {
    const char *name;
    enum process process;
    int id; /* 0 once it has ended */
    void (*body)(void);
    char *stack;
    void *stack_pointer;
    bool (*is_ready)(const void *subject);
    const void *subject;
    uint64_t deadline_ns;
    uint64_t used_ns;
};

static struct task tasks[16], outside = {.name = ""}, *current = &outside;
static uint64_t now = START_NS, hold_ups;

/* swapcontext() makes a system call each time, and AddressSanitizer warns of it. */
void switch_stacks(void **save, void *resume);
__asm__(".pushsection .text\n"
        "switch_stacks:\n"
        "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "ret\n"
        ".popsection");

static void switch_to(struct task *next)
{
    struct task *previous = current;
    void *saved = NULL;
    if (next == previous)
        return;
    current = next;
    __sanitizer_start_switch_fiber(&saved, next->stack, STACK_BYTES);
    switch_stacks(&previous->stack_pointer, next->stack_pointer);
    __sanitizer_finish_switch_fiber(saved, NULL, NULL);
}

static void run_another(void)
{
    for (;;) {
        struct task *ready[COUNT_OF(tasks)];
        size_t count = 0;
        uint64_t soonest_ns = NEVER;
        for (struct task *task = tasks; task < tasks + COUNT_OF(tasks); task++) {
            if (!task->id)
                continue;
            if (task->deadline_ns <= now || (task->is_ready && task->is_ready(task->subject)))
                ready[count++] = task;
            soonest_ns = min_u64(soonest_ns, task->deadline_ns);
        }
        if (count > 0) {
            switch_to(ready[roll(count)]);
            return;
        }
        require(soonest_ns != NEVER, "all threads wait for each other");
        now = soonest_ns;
    }
}

static void enter_task(void)
{
    __sanitizer_finish_switch_fiber(NULL, NULL, NULL);
    current->body();
    current->id = 0;
    run_another();
}

int task_start(const char *name, enum process process, void (*body)(void))
{
    static int last_id;
    struct task *task = tasks;
    while (task->id)
        require(++task < tasks + COUNT_OF(tasks), "too many tasks");
    char *stack = mmap(NULL, STACK_BYTES, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    require(stack != MAP_FAILED, "out of memory");
    void (**return_address)(void) = (void (**)(void))(stack + STACK_BYTES) - 2;
    *return_address = enter_task;
    *task = (struct task){name, process, ++last_id,
                          body, stack,   .stack_pointer = return_address - SAVED_REGISTERS};
    return task->id;
}

int task_id(void)
{
    return current->id;
}

const char *task_name(void)
{
    return current->name;
}

void tasks_end_others_in_guest(void)
{
    for (struct task *task = tasks; task < tasks + COUNT_OF(tasks); task++)
        if (task != current && task->process == IN_GUEST)
            task->id = 0;
}

void tasks_run(void)
{
    run_another();
    __builtin_unreachable();
}

uint64_t time_now(void)
{
    return now;
}

uint64_t time_used_by_task(void)
{
    return current->used_ns;
}

bool wait_until(bool (*is_ready)(const void *subject), const void *subject, uint64_t deadline_ns)
{
    current->is_ready = is_ready;
    current->subject = subject;
    current->deadline_ns = deadline_ns;
    run_another();
    return is_ready && is_ready(subject);
}

void sleep_for(uint64_t ns)
{
    wait_until(NULL, NULL, now + ns);
}

void hold_up(void)
{
    hold_ups++;
    sleep_for(MICROSECONDS(roll_size(one_in(4) ? 100000 : 2000)));
}

void preempt(void)
{
    now += MOMENT_NS;
    current->used_ns += MOMENT_NS;
    if (one_in(scenario.holds_up_one_in))
        hold_up();
    else if (one_in(scenario.preempts_one_in))
        sleep_for(0);
}

static bool has_seen_hold_up(const void *before)
{
    return hold_ups != *(const uint64_t *)before;
}

void lie_in_wait(uint64_t ns)
{
    uint64_t before = hold_ups;
    wait_until(has_seen_hold_up, &before, now + ns);
}

static bool is_set(const void *flag)
{
    return *(const bool *)flag;
}

static bool is_clear(const void *flag)
{
    return !is_set(flag);
}

void wait_for_flag(const bool *flag, bool wanted)
{
    if (*flag != wanted)
        wait_until(wanted ? is_set : is_clear, flag, NEVER);
}
