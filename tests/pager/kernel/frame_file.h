/* The group's file of frames. That it has a page is no proof that the host has filled it. */
#pragma once

#include "content.h"

#define FRAME_COUNT 8192

bool frame_file_has(uint32_t frame);
struct content frame_file_read(uint32_t frame);
void frame_file_write(uint32_t frame, struct content content);
/* Also unmaps it. */
void frame_file_punch(uint32_t frame);
/* Maps the frame that belongs at `address`, as zeros if the file has no page there. */
void frame_file_map(uintptr_t address);
