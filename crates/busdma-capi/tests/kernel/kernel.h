/* A toy kernel with no C library: a process that uses Linux on x86-64 only to print and to exit. */
#ifndef KERNEL_H
#define KERNEL_H

#include <busdma/freebsd.h>
#include <busdma/port.h>

/* runtime.c: what every kernel has. */
void *memcpy(void *to, const void *from, size_t len);
void *memmove(void *to, const void *from, size_t len);
void *memset(void *to, int byte, size_t len);
int memcmp(const void *left, const void *right, size_t len);
int bcmp(const void *left, const void *right, size_t len);
size_t strlen(const char *text);
void print_line(const char *line);
_Noreturn void die(const char *message);
void kernel_main(void);

#define CHECK(condition) ((condition) ? (void)0 : die(__FILE__ ":" BUSDMA_QUOTE(__LINE__) ": " #condition))

/* memory.c: the heap lies above 4 GiB, and DMA memory at 1 MiB. Nothing that they give out is clear. */
#define HEAP_PHYSICAL (8ULL << 30)
extern int heap_blocks, allocations_until_failure;
void *heap_allocate(size_t size, size_t alignment);
void heap_free(void *pointer, size_t size, size_t alignment);
void *physical_to_virtual(void *context, uint64_t physical);
/* A table with the required functions. */
struct busdma_platform plain_platform(void);

/* scheduler.c: threads take turns, and time passes only when all of them wait. */
void add_scheduler(struct busdma_host *host);
int interrupts_are_masked(void);

#endif
