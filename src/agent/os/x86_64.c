#include "agent/os/x86_64.h"

#include <string.h>

#define CALL_OPCODE 0xe8

struct control_block {
    void *self;
    void *vector;
    void *thread;
    uint64_t unused[2];
    uint64_t stack_guard;
};

void machine_encode_jump(uint8_t code[JUMP_BYTES], void (*target)(void))
{
    /* endbr64, then a jump through the word that follows. */
    static const uint8_t opcodes[JUMP_BYTES - sizeof(target)] = {0xf3, 0x0f, 0x1e,
                                                                 0xfa, 0xff, 0x25};
    memcpy(code, opcodes, sizeof(opcodes));
    memcpy(code + sizeof(opcodes), &target, sizeof(target));
}

bool machine_encode_call(uint8_t code[CALL_BYTES], uintptr_t address, uintptr_t target)
{
    intptr_t distance = (intptr_t)(target - address - CALL_BYTES);
    int32_t narrow = (int32_t)distance;
    code[0] = CALL_OPCODE;
    memcpy(code + 1, &narrow, sizeof(narrow));
    return narrow == distance;
}

bool machine_is_call_to(const uint8_t *code, uintptr_t target)
{
    uint8_t call[CALL_BYTES];
    return machine_encode_call(call, (uintptr_t)code, target) &&
           memcmp(code, call, CALL_BYTES) == 0;
}

void machine_start_control_block(void *block)
{
    const struct control_block *callers = __builtin_thread_pointer();
    *(struct control_block *)block =
        (struct control_block){block, NULL, block, {0}, callers->stack_guard};
}
