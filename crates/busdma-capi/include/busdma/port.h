/* What a C kernel supplies. Both tables are copied. Zero them, then set `size` to their sizeof. */
#ifndef BUSDMA_PORT_H
#define BUSDMA_PORT_H

#include <busdma/dma.h>

/* Physically contiguous bytes. A length of 0 means that the address is not memory for DMA. */
struct busdma_run {
	uint64_t physical;
	size_t len;
};

struct busdma_request {
	size_t size;
	uint64_t alignment; /* of the physical address; enough for the tag's boundary too */
	uint64_t highest;   /* the last physical address that the device is sure to reach */
	int flags;          /* BUS_DMA_NOWAIT, BUS_DMA_COHERENT, BUS_DMA_NOCACHE */
};

struct busdma_region {
	void *pointer;
	uint64_t physical; /* with the pointer's offset within a page */
	int coherent;      /* it needs no cache maintenance on any bus */
};

enum busdma_cache_op { BUSDMA_CLEAN = 1, BUSDMA_INVALIDATE = 2, BUSDMA_CLEAN_AND_INVALIDATE = 3 };

/*
 * One way from devices to memory. Each function is given `context`, and must not call this library.
 * All but allocate and free may run in an interrupt handler.
 */
struct busdma_platform {
	size_t size;
	void *context;
	size_t page_size;
	size_t cache_line;
	int64_t bus_offset;  /* added to a physical address to give the bus address */
	size_t bounce_pages; /* a cap on the pool, or 0 for the default */

	/* The run that starts at `address`. It may be longer or shorter than the `len` that is wanted. */
	struct busdma_run (*translate)(void *context, const void *address, size_t len);
	/* Contiguous memory that translate knows. Returns 0 or ENOMEM. */
	int (*allocate)(void *context, const struct busdma_request *request,
	    struct busdma_region *region);
	void (*free)(void *context, const struct busdma_region *region, size_t size);
	/* A leaf lock that also keeps out this CPU's interrupts. Its result goes to unlock. */
	uintptr_t (*lock)(void *context);
	void (*unlock)(void *context, uintptr_t saved);

	/* The rest may be NULL. */

	/* Acts on every line that the run touches. NULL says that devices snoop the caches. */
	void (*maintain)(void *context, enum busdma_cache_op op, uint64_t physical, size_t len);
	/* Orders memory accesses as devices see them. NULL is the architecture's usual barrier. */
	void (*barrier)(void *context);
	/* Like translate, for UIO_USERSPACE. */
	struct busdma_run (*translate_user)(void *context, const void *space, uintptr_t address,
	    size_t len);
	/* A lasting pointer, or NULL. It is needed to bounce bare pages and user memory. */
	void *(*to_virtual)(void *context, uint64_t physical);
	/*
	 * Should have a thread call busdma_run_deferred() soon; it may call wakeup(). With NULL the
	 * library starts a thread for that, or if the host has no threads you poll.
	 */
	void (*deferred_ready)(void *context);
};

/* Makes a bus, for good, and gives the parent tag of its devices. 0, EINVAL or ENOMEM. */
BUSDMA_API int busdma_bus_create(const struct busdma_platform *platform, bus_dma_tag_t *dmat);
/* Runs the deferred callbacks that are ready on a tag's bus. Hold no driver's lock. */
BUSDMA_API void busdma_run_deferred(bus_dma_tag_t dmat);

/* The library's words in each thread, the kernel's own included. They start as zero and stay put. */
struct busdma_task {
	uintptr_t task_private[8];
};

#define BUSDMA_FOREVER UINT64_MAX

/* The heap and the scheduler, for the freestanding library. */
struct busdma_host {
	size_t size;
	void *(*malloc)(size_t size, size_t alignment); /* NULL on failure */
	void (*free)(void *pointer, size_t size, size_t alignment);
	void (*panic)(const char *message); /* does not return */
	void (*log)(const char *line);      /* may be NULL */

	/* The rest are all NULL, or none is. Without them, only bus_dma works. */

	/*
	 * Starts a thread that calls entry(arg) with interrupts on, and ends when that returns. A stack
	 * size of 0 is the default. The name lasts for the call. Returns 0 or ENOMEM.
	 */
	int (*spawn)(void (*entry)(void *), void *arg, const char *name, size_t stack_size);
	/* The calling thread's words. In an interrupt handler, those of the interrupted thread. */
	struct busdma_task *(*current)(void);
	/* Blocks until the thread has a token, and takes it; or until `deadline`. It may return early. */
	void (*park)(uint64_t deadline);
	/* Gives a thread its token, parked or not. Interrupts are masked, so it must not switch threads. */
	void (*unpark)(struct busdma_task *task);
	/* Nanoseconds since a fixed moment. */
	uint64_t (*now)(void);
	/* Holds off interrupts and preemption on this CPU. Calls nest. */
	uintptr_t (*mask_interrupts)(void);
	void (*restore_interrupts)(uintptr_t saved);
};

/* A kernel's first call, made once. 0, EINVAL or EBUSY. Only in the freestanding library. */
BUSDMA_API int busdma_host_init(const struct busdma_host *host);

/* These try the scheduler, and a bus, against their contracts. 0, or EIO after logging what failed. */
BUSDMA_API int busdma_host_test(void);
BUSDMA_API int busdma_bus_test(bus_dma_tag_t dmat);

#endif
