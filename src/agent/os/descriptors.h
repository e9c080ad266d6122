/* The agent's threads have a table of descriptors of their own, so nothing that the program closes
 * can be theirs. Descriptors cross between the tables in a parcel: a pair of sockets that a thread
 * of the program's makes, and of which the pager takes one end. */
#pragma once

#include "base/util.h"

/* Ignores a negative one. Returns -1. */
int descriptor_close(int fd);
/* Whether it is readable within the time. It works under any RLIMIT_NOFILE, as poll() does not. */
bool descriptor_await(int fd, uint64_t patience_ns);

/* Gives this thread a table with only `kept`, which may be -1. Returns 0 or -errno. */
long descriptors_unshare(int kept);
/* The lowest numbers are kept free, since only they can be used under a lowered RLIMIT_NOFILE. */
void descriptors_occupy_lowest(void);
void descriptors_free_lowest(void);
/* Moves one that will stay open out of the lowest, if it can. */
int descriptor_lift(int fd);
/* The same for one that we can do without: it is closed if the limit is near. */
int descriptor_lift_or_close(int fd);

struct parcel {
    int ends[2]; /* to take from, and for the pager to fill */
    long thread;
    uint64_t inode;
};

/* For a thread of the program's. */
bool parcel_make(struct parcel *parcel);
void parcel_close(struct parcel *parcel);
#define PARCEL_ADDRESS(parcel) (parcel).thread, (parcel).ends[1], (long)(parcel).inode
/* For the pager: its copy of the end to fill, or -errno. `address` is a PARCEL_ADDRESS. */
int parcel_borrow(const long address[3]);
/* `fd` may be negative, and is then left out. */
bool parcel_put(int end, int label, int fd);
/* The next descriptor, or -1. */
int parcel_take(int end, int *label);

/* The pager's whole table. Unpacking gives each its old number, and closes `end`. */
bool descriptors_pack(int end);
bool descriptors_unpack(int end);
