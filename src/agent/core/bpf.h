/* What a seccomp filter would answer. No system calls. */
#pragma once

#include <linux/filter.h>
#include <linux/seccomp.h>

#include "base/util.h"

/* A SECCOMP_RET_ value. A program that the kernel would refuse gives SECCOMP_RET_KILL_PROCESS, or
 * an answer that means nothing. */
uint32_t bpf_run(const struct sock_filter *program, size_t length, const struct seccomp_data *data);
