/* What the test guests have in common: exit codes, seeded content and memory left unmanaged. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PAGE ((size_t)4096)
#define PAGE_WORDS (PAGE / sizeof(uint64_t))
#define MIB ((size_t)1 << 20)
#define PAGES_PER_MIB (MIB / PAGE)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

enum {
    EXIT_WRONG_BYTE = 1,
    EXIT_BROKEN = 2, /* bad usage, or a call that should have worked */
    EXIT_SIGBUS = 3,
    EXIT_UNSUPPORTED = 77, /* the machine lacks a feature */
};

/* Prints the message and errno, and exits with EXIT_BROKEN. */
_Noreturn void die(const char *format, ...) __attribute__((format(printf, 1, 2)));
#define REQUIRE(condition)                                                                         \
    ((condition) ? (void)0 : die("%s:%d: failed: %s", __FILE__, __LINE__, #condition))

void exit_on_sigbus(void);
/* Prints a line of JSON, and waits for a line of input or its end. */
void pause_for_test(void);
uint64_t now_ns(void);
uint64_t parse_number(const char *text);
/* Waits for a child, and exits as it did unless it succeeded. */
void expect_success(int pid);

uint64_t mix(uint64_t a, uint64_t b);
uint64_t random_below(uint64_t *state, uint64_t bound);

/* Each key names one page of incompressible content. Key 0 is a page of zeros. */
uint64_t content_word(uint64_t key, size_t word);
void fill_page(void *page, uint64_t key);
/* Exits with EXIT_WRONG_BYTE unless the page holds `expected`. */
void expect_page(const void *page, const uint64_t *expected, const char *what);
/* Consecutive pages get consecutive keys, or all zeros from key 0. */
void fill_pages(void *start, size_t pages, uint64_t key);
void expect_pages(const void *start, size_t pages, uint64_t key, const char *what);

void *map_pages(size_t pages);
/* For a guest's own records: memblade leaves MAP_STACK mappings alone. */
void *map_unmanaged(size_t bytes);

/* Pins pages as a device would, by making them an io_uring's buffer. Returns the ring. */
int pin_pages(void *start, size_t pages);
void unpin_pages(int ring);
