/* All that the agent knows of the processor, apart from the instruction in base/syscall.h. */
#pragma once

#include "base/util.h"

#define JUMP_BYTES 18
#define CALL_BYTES 5

/* Code that jumps to `target` from anywhere, and that may itself be called through a pointer. */
void machine_encode_jump(uint8_t code[JUMP_BYTES], void (*target)(void));
bool machine_is_call_to(const uint8_t *code, uintptr_t target);
/* A call that will stand at `address`. False if the target is out of its reach. */
bool machine_encode_call(uint8_t code[CALL_BYTES], uintptr_t address, uintptr_t target);
/* Writes the least thread control block that libc's stateless functions can run on. */
void machine_start_control_block(void *block);
