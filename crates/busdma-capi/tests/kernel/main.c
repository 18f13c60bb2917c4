/* The freestanding library, on the toy kernel. */
#include "kernel.h"

static bus_dma_segment_t seen;
static int callbacks, barriers, wake_calls;
static char *buf;
static struct mtx mutex;
static struct {
	enum busdma_cache_op op;
	uint64_t physical;
	size_t len;
} maintained[8];
static size_t maintained_count;

static void
remember(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	(void)nseg;
	seen = error == 0 ? segs[0] : (bus_dma_segment_t){ 0, 0 };
	/* The segments are the callback's to change. */
	segs[0] = (bus_dma_segment_t){ 0, 0 };
	callbacks++;
	wakeup(arg);
}

static int
create_tag(bus_dma_tag_t bus, bus_addr_t lowaddr, bus_dma_tag_t *tag)
{
	return (bus_dma_tag_create(bus, 1, 0, lowaddr, BUS_SPACE_MAXADDR, NULL, NULL, PAGE_SIZE, 4,
	    PAGE_SIZE, 0, busdma_lock_mutex, &mutex, tag));
}

/* A tag on a new bus, and two maps. */
static bus_dma_tag_t
attach(const struct busdma_platform *platform, bus_addr_t lowaddr, bus_dmamap_t maps[2])
{
	bus_dma_tag_t bus, tag;

	CHECK(busdma_bus_create(platform, &bus) == 0 && busdma_bus_test(bus) == 0);
	CHECK(create_tag(bus, lowaddr, &tag) == 0);
	CHECK(bus_dmamap_create(tag, 0, &maps[0]) == 0 && bus_dmamap_create(tag, 0, &maps[1]) == 0);
	return (tag);
}

static void
tables_are_checked(void)
{
	struct { struct busdma_host host; uintptr_t newer; } table = { { .size = sizeof(table),
		.malloc = heap_allocate, .free = heap_free, .panic = die, .log = print_line }, 1 };
	struct busdma_platform platform = plain_platform();
	bus_dma_tag_t bus;

	CHECK(busdma_bus_create(&platform, &bus) == ENOMEM);
	add_scheduler(&table.host);
	CHECK(busdma_host_init(NULL) == EINVAL && busdma_host_init(&table.host) == EINVAL);
	table.newer = 0;
	table.host.now = NULL;
	CHECK(busdma_host_init(&table.host) == EINVAL);
	add_scheduler(&table.host);
	CHECK(busdma_host_init(&table.host) == 0);
	CHECK(busdma_host_init(&table.host) == EBUSY);
	CHECK(create_tag(NULL, 0, &bus) == EINVAL);
	platform.size--;
	CHECK(busdma_bus_create(&platform, &bus) == EINVAL);
	platform = plain_platform();
	platform.lock = NULL;
	CHECK(busdma_bus_create(&platform, &bus) == EINVAL);
	buf = heap_allocate(PAGE_SIZE, PAGE_SIZE);
	mtx_init(&mutex, "driver", NULL, MTX_DEF);
}

static void
the_scheduler_keeps_its_contract(void)
{
	CHECK(busdma_host_test() == 0);
}

static void
count_barrier(void *context)
{
	++*(int *)context;
}

static void
loads_in_place_add_the_offset_and_use_the_barrier(void)
{
	struct busdma_platform platform = plain_platform();
	struct mbuf tail = { .m_data = buf + 100, .m_len = 5 }, m = { &tail, NULL, buf, 9, 0, { 14 } };
	bus_dma_segment_t segs[4];
	bus_dmamap_t maps[2];
	int nseg;

	platform.bus_offset = 1 << 30;
	platform.barrier = count_barrier;
	platform.context = &barriers;
	bus_dma_tag_t tag = attach(&platform, BUS_SPACE_MAXADDR, maps);
	CHECK(bus_dmamap_load(tag, maps[0], buf, 100, remember, NULL, 0) == 0);
	CHECK(physical_to_virtual(NULL, seen.ds_addr - (1 << 30)) == buf && seen.ds_len == 100);
	barriers = 0;
	bus_dmamap_sync(tag, maps[0], BUS_DMASYNC_PREWRITE);
	bus_dmamap_sync(tag, maps[0], BUS_DMASYNC_POSTWRITE);
	CHECK(barriers == 1);
	bus_dmamap_sync(tag, maps[0], BUS_DMASYNC_POSTREAD);
	CHECK(barriers == 2);
	CHECK(bus_dmamap_load_mbuf_sg(tag, maps[1], &m, segs, &nseg, 0) == 0);
	CHECK(nseg == 2 && segs[1].ds_addr == seen.ds_addr + 100 && segs[1].ds_len == 5);
	CHECK(bus_dmamap_load(tag, maps[1], buf, 1, remember, NULL, 0) == EINVAL);
	bus_dmamap_unload(tag, maps[1]);
	CHECK(bus_dmamap_load(NULL, maps[1], buf, 1, remember, NULL, 0) == EINVAL);
	CHECK(bus_dmamap_load(tag, maps[1], &nseg, 1, remember, NULL, 0) == EINVAL);
	CHECK(bus_dmamap_load(tag, maps[1], buf, 0, remember, NULL, 0) == 0);
}

static void
maintain(void *context, enum busdma_cache_op op, uint64_t physical, size_t len)
{
	(void)context;
	maintained[maintained_count % 8].op = op;
	maintained[maintained_count % 8].physical = physical;
	maintained[maintained_count++ % 8].len = len;
}

static void
check_sync(bus_dma_tag_t tag, bus_dmamap_t map, bus_dmasync_op_t op, int expected)
{
	maintained_count = 0;
	bus_dmamap_sync(tag, map, op);
	CHECK(maintained_count == (expected != 0));
	CHECK(expected == 0 || ((int)maintained[0].op == expected &&
	    maintained[0].physical == seen.ds_addr && maintained[0].len == seen.ds_len));
}

static void
syncs_maintain_the_cache(void)
{
	struct busdma_platform platform = plain_platform();
	bus_dmamap_t maps[2];

	platform.maintain = maintain;
	bus_dma_tag_t tag = attach(&platform, BUS_SPACE_MAXADDR, maps);
	CHECK(bus_dmamap_load(tag, maps[0], buf, 256, remember, NULL, 0) == 0);
	check_sync(tag, maps[0], BUS_DMASYNC_PREWRITE, BUSDMA_CLEAN);
	check_sync(tag, maps[0], BUS_DMASYNC_POSTWRITE, 0);
	check_sync(tag, maps[0], BUS_DMASYNC_PREREAD, BUSDMA_INVALIDATE);
	check_sync(tag, maps[0], BUS_DMASYNC_POSTREAD, BUSDMA_INVALIDATE);
	/* This one shares its line, and is bounced. */
	CHECK(bus_dmamap_load(tag, maps[1], buf + 1000, 10, remember, NULL, 0) == 0);
	CHECK(seen.ds_addr < HEAP_PHYSICAL);
	check_sync(tag, maps[1], BUS_DMASYNC_PREWRITE, BUSDMA_CLEAN);
	check_sync(tag, maps[1], BUS_DMASYNC_PREREAD, BUSDMA_CLEAN_AND_INVALIDATE);
	check_sync(tag, maps[1], BUS_DMASYNC_POSTREAD, BUSDMA_INVALIDATE);
}

static void
count_wake(void *context)
{
	(void)context;
	wake_calls++;
}

static struct busdma_run
translate_user(void *context, const void *space, uintptr_t address, size_t len)
{
	(void)context;
	return ((struct busdma_run){ HEAP_PHYSICAL + address, space == &proc0 ? len : 0 });
}

static void
remember_sized(void *arg, bus_dma_segment_t *segs, int nseg, bus_size_t size, int error)
{
	(void)size;
	remember(arg, segs, nseg, error);
}

static void
bounced_loads_copy_and_wait_their_turn(void)
{
	for (int polled = 0; polled < 2; polled++) {
		struct busdma_platform platform = plain_platform();
		struct iovec iov = { (void *)(buf - (char *)physical_to_virtual(NULL, HEAP_PHYSICAL)), 5 };
		struct uio uio = { &iov, 1, 0, 5, UIO_USERSPACE, UIO_WRITE, curthread };
		bus_dmamap_t maps[2];

		platform.bounce_pages = 1;
		platform.deferred_ready = polled ? count_wake : NULL;
		platform.translate_user = translate_user;
		platform.to_virtual = physical_to_virtual;
		bus_dma_tag_t tag = attach(&platform, BUS_SPACE_MAXADDR_32BIT, maps);
		mtx_lock(&mutex);
		memcpy(buf, "ping", 5);
		CHECK(bus_dmamap_load_uio(tag, maps[0], &uio, remember_sized, NULL, 0) == 0);
		bus_dmamap_sync(tag, maps[0], BUS_DMASYNC_PREWRITE);
		CHECK(seen.ds_addr < HEAP_PHYSICAL);
		CHECK(memcmp(physical_to_virtual(NULL, seen.ds_addr), "ping", 5) == 0);

		callbacks = 0;
		CHECK(bus_dmamap_load(tag, maps[1], buf, 5, remember, &callbacks, 0) == EINPROGRESS);
		bus_dmamap_unload(tag, maps[0]);
		CHECK(msleep(&callbacks, &mutex, PDROP, "load", hz) == (polled ? EWOULDBLOCK : 0));
		busdma_run_deferred(tag);
		CHECK(callbacks == 1 && wake_calls == polled);
		bus_dmamap_sync(tag, maps[1], BUS_DMASYNC_PREREAD);
		memcpy(physical_to_virtual(NULL, seen.ds_addr), "pong", 5);
		bus_dmamap_sync(tag, maps[1], BUS_DMASYNC_POSTREAD);
		CHECK(memcmp(buf, "pong", 5) == 0);
	}
}

/* A tag that can bounce has its syncs skipped only while nothing is bounced. */
static void
one_map_alternates_between_bounced_and_reachable_memory(void)
{
	const struct busdma_platform platform = plain_platform();
	bus_dmamap_t maps[2], memory_map;
	void *low;
	bus_dma_tag_t tag = attach(&platform, BUS_SPACE_MAXADDR_32BIT, maps);

	CHECK(bus_dmamem_alloc(tag, &low, 0, &memory_map) == 0);
	for (char round = 0; round < 4; round++) {
		char *byte = round % 2 == 0 ? buf : low;

		CHECK(bus_dmamap_load(tag, maps[0], byte, 1, remember, NULL, 0) == 0);
		*byte = round + 1;
		bus_dmamap_sync(tag, maps[0], BUS_DMASYNC_PREWRITE);
		const char *reached = physical_to_virtual(NULL, seen.ds_addr);
		CHECK(*reached == round + 1 && (reached == byte) == (byte == low));
		bus_dmamap_unload(tag, maps[0]);
	}
}

static void
nothing(void *arg)
{
	(void)arg;
}

/* Each step undoes itself if a later one fails. */
static int
attach_and_detach(bus_dma_tag_t bus)
{
	static const char zeros[PAGE_SIZE];
	bus_dmamap_t map, memory_map;
	bus_dma_tag_t tag;
	void *memory;
	int error = create_tag(bus, BUS_SPACE_MAXADDR, &tag);

	if (error != 0)
		return (error);
	if ((error = bus_dmamap_create(tag, 0, &map)) == 0) {
		if ((error = bus_dmamem_alloc(tag, &memory, BUS_DMA_ZERO, &memory_map)) == 0) {
			CHECK(memcmp(memory, zeros, PAGE_SIZE) == 0);
			bus_dmamem_free(tag, memory, memory_map);
		}
		CHECK(bus_dmamap_destroy(tag, map) == 0);
	}
	CHECK(bus_dma_tag_destroy(tag) == 0);
	return (error);
}

static int
create_process(bus_dma_tag_t bus)
{
	(void)bus;
	return (kproc_create(nothing, NULL, NULL, 0, 0, "short-lived"));
}

static void
fail_each_allocation(int (*attempt)(bus_dma_tag_t), bus_dma_tag_t bus)
{
	/* The first run may grow a table for good. */
	CHECK(attempt(bus) == 0);
	for (int nth = 0;; nth++) {
		int before = heap_blocks;

		allocations_until_failure = nth;
		int error = attempt(bus), failed = allocations_until_failure < 0;
		allocations_until_failure = -1;
		if (!failed) {
			CHECK(error == 0 && nth > 3);
			return;
		}
		CHECK(error == ENOMEM && heap_blocks == before);
	}
}

static void
each_failed_allocation_is_enomem_and_leaks_nothing(void)
{
	const struct busdma_platform platform = plain_platform();
	bus_dma_tag_t bus, tag;

	CHECK(busdma_bus_create(&platform, &bus) == 0);
	/* There are several buses by now, so NULL stands for none of them. */
	CHECK(create_tag(NULL, 0, &tag) == EINVAL);
	fail_each_allocation(attach_and_detach, bus);
	fail_each_allocation(create_process, bus);
}

static struct proc *daemon_process;
static int laps;

static __attribute__((noinline)) void
lap(void)
{
	kproc_suspend_check(daemon_process);
	if (++laps == 5)
		kproc_exit(5);
	CHECK(tsleep(&laps, 0, "lap", hz) == EWOULDBLOCK);
}

static void
run_daemon(void)
{
	EVENTHANDLER_REGISTER(shutdown_pre_sync, kproc_shutdown, curproc, SHUTDOWN_PRI_LAST);
	for (;;)
		lap();
}

static struct kproc_desc daemon_desc = { "daemon", run_daemon, &daemon_process };
SYSINIT(daemon, SI_SUB_KTHREAD_IDLE, SI_ORDER_ANY, kproc_start, &daemon_desc);

static void
a_daemon_starts_suspends_and_exits_from_depth(void)
{
	int status;

	mi_startup();
	CHECK(memcmp(daemon_process->p_comm, "daemon", 7) == 0);
	CHECK(kproc_join(daemon_process, 3 * hz / 2, NULL) == EWOULDBLOCK && laps == 2);
	EVENTHANDLER_INVOKE(shutdown_pre_sync, 0);
	CHECK(kproc_join(daemon_process, 100 * hz, NULL) == EWOULDBLOCK && laps == 2);
	CHECK(kproc_resume(daemon_process) == 0);
	CHECK(kproc_join(daemon_process, 0, &status) == 0 && status == 5 && laps == 5);
}

/* How many more blocks there are after a thousand processes have come and gone. */
static int
blocks_left_by_processes(struct proc **place)
{
	int before = heap_blocks;

	for (int i = 0; i < 1000; i++) {
		CHECK(kproc_create(nothing, NULL, place, 0, 0, "brief") == 0);
		CHECK(tsleep(&before, 0, "turn", 1) == EWOULDBLOCK);
	}
	return (heap_blocks - before);
}

static void
an_exit_leaves_only_the_handles_that_were_asked_for(void)
{
	/* Up to eight exited processes, of six blocks each, wait to be let go. */
	const int waiting = 8 * 6;
	struct proc *p;
	int status;

	CHECK(blocks_left_by_processes(NULL) <= waiting);
	CHECK(blocks_left_by_processes(&p) <= 2 * 1000 + waiting);

	struct thread *td = FIRST_THREAD_IN_PROC(daemon_process);
	CHECK(kproc_join(daemon_process, 0, &status) == 0 && status == 5 && kthread_join(td, 0) == 0);
	CHECK(kthread_resume(td) == ESRCH && kproc_suspend(td->td_proc, 0) == ESRCH);
	CHECK(kthread_add(nothing, NULL, daemon_process, NULL, 0, 0, "late") == ESRCH);
	CHECK(memcmp(td->td_name, "daemon", 7) == 0);
}

static void
interrupts_stay_masked_until_the_last_spin_mutex_is_unlocked(void)
{
	struct mtx first, second;

	mtx_init(&first, "first", NULL, MTX_SPIN);
	mtx_init(&second, "second", NULL, MTX_SPIN);
	mtx_lock_spin(&first);
	CHECK(mtx_trylock_spin(&second) && !mtx_trylock_spin(&second));
	mtx_unlock_spin(&first);
	CHECK(interrupts_are_masked());
	CHECK(msleep_spin(&first, &second, "spin", 1) == EWOULDBLOCK && interrupts_are_masked());
	mtx_unlock_spin(&second);
	CHECK(!interrupts_are_masked());
	mtx_destroy(&first);
	mtx_destroy(&second);
}

#define RUN(test) (test(), print_line("ok " #test))

void
kernel_main(void)
{
	RUN(tables_are_checked);
	RUN(the_scheduler_keeps_its_contract);
	RUN(loads_in_place_add_the_offset_and_use_the_barrier);
	RUN(syncs_maintain_the_cache);
	RUN(bounced_loads_copy_and_wait_their_turn);
	RUN(one_map_alternates_between_bounced_and_reachable_memory);
	RUN(each_failed_allocation_is_enomem_and_leaks_nothing);
	RUN(a_daemon_starts_suspends_and_exits_from_depth);
	RUN(an_exit_leaves_only_the_handles_that_were_asked_for);
	RUN(interrupts_stay_masked_until_the_last_spin_mutex_is_unlocked);
	print_line("all done");
}
