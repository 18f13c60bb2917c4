/* The checker names the C file and line. */
#include "rig.h"

static bus_dma_tag_t tag;
static bus_dmamap_t map;
static char *buf, byte;
static struct result result;
static int load_line;

static void
load(void)
{
	tag = TAG(BD_MAXSIZE(PAGE));
	map = new_map(tag);
	buf = pages(1);
	load_line = __LINE__ + 1;
	OK(LOAD(tag, map, buf, PAGE, &result, 0));
}

TEST_EVERYWHERE(a_missing_prewrite_is_laid_at_the_load)
{
	load();
	device_reads(&result, &byte, 1);
	FINDING("missing-prewrite", load_line);
}

TEST_EVERYWHERE(a_missing_preread_is_laid_at_the_load)
{
	load();
	device_writes(&result, "x", 1);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	FINDING("missing-preread", load_line);
}

TEST_EVERYWHERE(unloading_does_not_sync)
{
	load();
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	device_writes(&result, "x", 1);
	bus_dmamap_unload(tag, map);
	FINDING("missing-postread", __LINE__ - 1);
	EQUAL(buf[0], 0);
}

TEST(a_write_conflict_is_laid_at_the_preread)
{
	load();
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	buf[0] = 'c';
	device_writes(&result, "d", 1);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	FINDING("write-conflict", __LINE__ - 4);
}

TEST(wrong_syncs_are_laid_at_the_sync)
{
	load();
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_POSTWRITE);
	FINDING("mixed-sync", __LINE__ - 1);
	bus_dmamap_unload(tag, map);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREWRITE);
	FINDING("sync-unloaded", __LINE__ - 1);
}

TEST(a_second_load_is_invalid_and_leaves_the_first)
{
	struct result second;

	load();
	EQUAL(LOAD(tag, map, buf, 1, &second, 0), EINVAL);
	FINDING("double-load", __LINE__ - 1);
	check_sent(tag, map, &result, buf, PAGE);
}

TEST(the_wrong_tag_is_reported_by_every_call)
{
	load();
	bus_dma_tag_t other = TAG(BD_FLAGS(0));
	bus_dmamap_sync(other, map, BUS_DMASYNC_PREWRITE);
	FINDING("wrong-tag", __LINE__ - 1);
	bus_dmamap_unload(other, map);
	FINDING("wrong-tag", __LINE__ - 1);
	EQUAL(LOAD(other, map, buf, 1, &result, 0), EINVAL);
	FINDING("wrong-tag", __LINE__ - 1);
	struct mbuf m = { .m_data = buf, .m_len = 1 };
	EQUAL(bus_dmamap_load_mbuf(other, map, &m, record2, &result, 0), EINVAL);
	FINDING("wrong-tag", __LINE__ - 1);
	EQUAL(bus_dmamap_destroy(other, map), EINVAL);
	FINDING("wrong-tag", __LINE__ - 1);
}

TEST(a_destroyed_map_or_tag_is_reported_by_each_call_and_left_alone)
{
	bus_dmamap_t other;

	load();
	OK(bus_dmamap_create(tag, 0, &map));
	OK(bus_dmamap_destroy(tag, map));
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	FINDING("use-after-destroy", __LINE__ - 1);
	bus_dmamap_unload(tag, map);
	FINDING("use-after-destroy", __LINE__ - 1);
	EQUAL(LOAD(tag, map, buf, 1, &result, 0), EINVAL);
	FINDING("use-after-destroy", __LINE__ - 1);
	EQUAL(bus_dmamap_destroy(tag, map), EINVAL);
	FINDING("use-after-destroy", __LINE__ - 1);

	bus_dma_tag_t dead;
	OK(bus_dma_tag_create(PARENT, 1, 0, 0, 0, NULL, NULL, 1, 1, 1, 0, NULL, NULL, &dead));
	OK(bus_dma_tag_destroy(dead));
	EQUAL(bus_dmamap_create(dead, 0, &other), EINVAL);
	FINDING("use-after-destroy", __LINE__ - 1);
	EQUAL(bus_dma_tag_destroy(dead), EINVAL);
	FINDING("use-after-destroy", __LINE__ - 1);
}

TEST_EVERYWHERE(stray_accesses_fault)
{
	load();
	bus_dmamap_unload(tag, map);
	EQUAL(busdma_sim_write(DEVICE, result.segs[0].ds_addr, "x", 1), EFAULT);
	FINDING("use-after-unload", __LINE__ - 2);
	EQUAL(busdma_sim_read(DEVICE, 0x10, &byte, 1), EFAULT);
	FINDING("unmapped-access", __LINE__ - 1);
}

#define IF_REPORTED_ABOVE(reported) \
	((reported) ? FINDING("sleep-under-lock", __LINE__ - 1) : OK(busdma_sim_findings(NULL, NULL)))

static void
make_each_call_that_may_sleep(bool reported)
{
	bus_dma_template_t template;
	bus_dma_tag_t own, child;
	void *memory;

	OK(bus_dma_tag_create(PARENT, 1, 0, BUS_SPACE_MAXADDR, 0, NULL, NULL, 1, 1, 1, 0, NULL, NULL, &own));
	IF_REPORTED_ABOVE(reported);
	bus_dma_template_init(&template, own);
	OK(bus_dma_template_tag(&template, &child));
	IF_REPORTED_ABOVE(reported);
	OK(bus_dmamap_create(own, 0, &map));
	IF_REPORTED_ABOVE(reported);
	OK(bus_dmamap_destroy(own, map));
	OK(bus_dmamem_alloc(own, &memory, BUS_DMA_WAITOK, &map));
	IF_REPORTED_ABOVE(reported);
	bus_dmamem_free(own, memory, map);
	OK(bus_dmamem_alloc(own, &memory, BUS_DMA_NOWAIT, &map));
	IF_REPORTED_ABOVE(false);
	bus_dmamem_free(own, memory, map);
	OK(bus_dma_tag_destroy(child));
	OK(bus_dma_tag_destroy(own));
}

TEST(calls_that_may_sleep_are_reported_under_any_mutex_but_giant)
{
	struct mtx giant, mutex;

	mtx_init(&giant, "Giant", NULL, MTX_DEF | MTX_RECURSE);
	mtx_init(&mutex, "driver", NULL, MTX_DEF);
	/* Before there is a machine, and as for a deferred load. */
	busdma_lock_mutex(&giant, BUS_DMA_LOCK);
	make_each_call_that_may_sleep(false);
	mtx_lock(&giant);
	make_each_call_that_may_sleep(false);
	mtx_lock(&mutex);
	make_each_call_that_may_sleep(true);
	mtx_destroy(&giant);
	make_each_call_that_may_sleep(true);
	mtx_destroy(&mutex);
	make_each_call_that_may_sleep(false);
}

static atomic_bool first_is_inside;
static char clash[512];

/* A filter runs inside the load, so it can keep the first thread there. */
static int
linger(void *arg, bus_addr_t address)
{
	(void)arg, (void)address;
	if (curthread->td_proc != &proc0 && !atomic_exchange(&first_is_inside, true))
		AWAIT(busdma_sim_findings(describe_finding, clash) != 0);
	return (0);
}

static void
load_without_the_lock(void *arg)
{
	(void)arg;
	OK(LOAD(tag, map, buf, PAGE, &result, 0));
}

TEST(two_threads_in_calls_on_one_map_are_laid_at_the_second)
{
	struct proc *first;

	OK(bus_dma_tag_create(PARENT, 1, 0, 0, BUS_SPACE_MAXADDR, linger, NULL, PAGE, 1, PAGE, 0, NULL,
	    NULL, &tag));
	OK(bus_dmamap_create(tag, 0, &map));
	buf = pages(1);
	OK(kproc_create(load_without_the_lock, NULL, &first, 0, 0, "first"));
	AWAIT(first_is_inside);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREWRITE);
	check_described(clash, "lock-not-held", __FILE__, __LINE__ - 1);
	OK(kproc_join(first, 0, NULL));
	bus_dmamap_unload(tag, map);
	OK(bus_dmamap_destroy(tag, map));
	OK(bus_dma_tag_destroy(tag));
}

static void
destroy_tag(void)
{
	OK(bus_dma_tag_destroy(tag));
}

TEST(what_an_exit_handler_frees_is_no_leak)
{
	OK(atexit(destroy_tag));
	OK(bus_dma_tag_create(PARENT, 1, 0, 0, 0, NULL, NULL, 1, 1, 1, 0, NULL, NULL, &tag));
}
