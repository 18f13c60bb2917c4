/* The rings' machine, with the page table and the memory of ../src/machine.rs. */
#ifndef BENCH_MACHINE_H
#define BENCH_MACHINE_H

#include <string.h>

#include "host.h"

/* The first half holds drivers' buffers, and the second is for the platform's allocate. */
#define PAGES ((size_t)1 << 16)
#define HALF (PAGES / 2 * PAGE_SIZE)
#define LOW_MEMORY ((uint64_t)128 << 20)
#define BELOW_4G ((uint64_t)1 << 30)
#define ABOVE_4G ((uint64_t)8 << 30)

static uint64_t page_table[PAGES];
static char *ram;
static size_t ram_taken, ram_allocated;
static int callbacks_ready;

static size_t
dice_below(uint64_t *dice, size_t limit)
{
	*dice = *dice * 6364136223846793005U + 1442695040888963407U;
	return ((size_t)(*dice >> 33) % limit);
}

/* Hands out the buffers' half, front to back. */
static char *
ram_take(size_t len)
{
	ram_taken += len;
	return (memset(ram + ram_taken - len, 1, len));
}

static struct busdma_run
translate(void *context, const void *address, size_t len)
{
	uint64_t frame = ((const uint64_t *)context)[(uintptr_t)address / PAGE_SIZE % PAGES];
	size_t within = (uintptr_t)address % PAGE_SIZE;

	(void)len;
	return ((struct busdma_run){ frame | within, PAGE_SIZE - within });
}

/* A stack: only the latest allocation can be given back. */
static int
allocate(void *context, const struct busdma_request *request, struct busdma_region *region)
{
	size_t alignment = request->alignment > PAGE_SIZE ? request->alignment : PAGE_SIZE;
	size_t at = (ram_allocated + alignment - 1) & ~(alignment - 1);

	(void)context;
	if (at + request->size > HALF)
		return (ENOMEM);
	ram_allocated = at + request->size;
	region->pointer = ram + HALF + at;
	region->physical = LOW_MEMORY + at;
	return (0);
}

static void
release(void *context, const struct busdma_region *region, size_t size)
{
	(void)context;
	if (region->physical - LOW_MEMORY + size == ram_allocated)
		ram_allocated -= size;
}

static void
maintain(void *context, enum busdma_cache_op op, uint64_t physical, size_t len)
{
	(void)context, (void)op, (void)physical, (void)len;
}

static void
deferred_ready(void *context)
{
	(void)context;
	callbacks_ready = 1;
}

/* Places the buffers from `first_frame` up, so that no two of their pages are neighbours. */
static bus_dma_tag_t
boot(uint64_t first_frame, size_t bounce_pages, int cached)
{
	ram = heap_allocate(2 * HALF, 2 * HALF);
	require(ram == NULL ? ENOMEM : 0);
	for (size_t page = 0; page < PAGES / 2; page++) {
		page_table[page] = first_frame + page * 7919 % (PAGES / 2) * 2 * PAGE_SIZE;
		page_table[PAGES / 2 + page] = LOW_MEMORY + page * PAGE_SIZE;
	}
	return (start_bus((struct busdma_platform){ .context = page_table, .bounce_pages = bounce_pages,
	    .translate = translate, .allocate = allocate, .free = release,
	    .maintain = cached ? maintain : NULL, .deferred_ready = deferred_ready }));
}

#endif
