/* Faults that have been read and not yet served. */
#pragma once

#include "base/userfaultfd.h"
#include "base/util.h"

struct fault {
    uintptr_t address;
    uint64_t read_ns;
    uint32_t thread;
    bool is_write;
};

void faults_add(const struct uffd_msg *message);
/* Serves those that can be served now. */
void faults_serve(void);
bool faults_are_waiting(void);
void faults_forget(void);
/* A thread has waited since `since_ns` for a remote page. */
void faults_note_latency(uint64_t since_ns);
