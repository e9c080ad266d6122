/* The program's reads and writes, each checked against the model. */
#pragma once

#include "base/util.h"

/* Waits for the page, and checks it. False if it is not, or no longer, the program's to touch. */
bool touch(uintptr_t address, bool is_write);
/* Often where another thread has just been, and often just where the pager has a page in hand. */
uintptr_t choose_address(void);

void read_one(void);
void write_one(void);
void read_in_strides(void);
void write_in_strides(void);
void read_everything(void);
void write_everything(void);
