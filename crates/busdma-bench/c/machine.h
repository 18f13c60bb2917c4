/* The machine of ../rust/src/machine.rs, as its drivers see it. */
#ifndef BENCH_MACHINE_H
#define BENCH_MACHINE_H

#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#include <machine/bus.h>

/* Where the buffers' frames start. */
#define BELOW_4G ((uint64_t)1 << 30)
#define ABOVE_4G ((uint64_t)8 << 30)

/* Gives the bus's tag. `bounce_pages` is a cap on the pool, or 0 for the default. */
bus_dma_tag_t boot(uint64_t first_frame, size_t bounce_pages, int cached);
/* Hands out memory for buffers, front to back. No two of its pages are neighbours. */
char *ram_take(size_t len);
vm_page_t page_of(const char *address);
/* Runs the callbacks of the deferred loads that are ready. */
void run_deferred(bus_dma_tag_t dmat);

static inline void
require(int error)
{
	if (error != 0) {
		fprintf(stderr, "error %d\n", error);
		exit(1);
	}
}

static inline void *
zeroed(size_t count, size_t size)
{
	void *memory = calloc(count, size);

	require(memory == NULL ? ENOMEM : 0);
	return (memory);
}

static inline size_t
dice_below(uint64_t *dice, size_t limit)
{
	*dice = *dice * 6364136223846793005U + 1442695040888963407U;
	return ((size_t)(*dice >> 33) % limit);
}

static inline void
spin_lock(atomic_bool *locked)
{
	while (atomic_exchange_explicit(locked, 1, memory_order_acquire)) {
		while (atomic_load_explicit(locked, memory_order_relaxed)) {
		}
	}
}

static inline void
spin_unlock(atomic_bool *locked)
{
	atomic_store_explicit(locked, 0, memory_order_release);
}

#endif
