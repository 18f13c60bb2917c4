/* Loading mbufs, uios, bios, CCBs, crypto requests and memory descriptors. */
#include "rig.h"

static bus_dma_tag_t tag;
static bus_dmamap_t map;
static struct result result;
static char *buf;
/* The three pieces that most cases load, one after another. */
static char joined[1514];
static const size_t lengths[] = { 54, 1000, 460 };

static char *
piece(int index)
{
	return (buf + index * PAGE + 10);
}

static void
use(bus_dma_tag_t new)
{
	tag = new;
	map = new_map(tag);
	buf = pages(4);
	for (size_t i = 0, done = 0; i < 3; done += lengths[i++])
		memcpy(joined + done, piece((int)i), lengths[i]);
}

static struct mbuf *
chain(void)
{
	static struct mbuf m[3];

	for (int i = 0; i < 3; i++)
		m[i] = (struct mbuf){ .m_next = i < 2 ? &m[i + 1] : NULL, .m_data = piece(i),
			.m_len = (int)lengths[i], .m_flags = M_PKTHDR, .m_pkthdr.len = 1514 };
	return (m);
}

static struct uio *
vector(ptrdiff_t resid)
{
	static struct iovec iov[4];
	static struct uio uio;

	for (int i = 0; i < 3; i++)
		iov[i == 0 ? 0 : i + 1] = (struct iovec){ piece(i), lengths[i] };
	uio = (struct uio){ .uio_iov = iov, .uio_iovcnt = 4, .uio_resid = resid,
		.uio_segflg = UIO_SYSSPACE };
	return (&uio);
}

/* PAGE + 100 bytes from buf + 4000. */
static struct bio *
unmapped(void)
{
	static struct vm_page page[3];
	static vm_page_t array[3];
	static struct bio bio;

	for (int i = 0; i < 3; i++) {
		page[i].phys_addr = busdma_sim_physical(DEVICE, buf + i * PAGE);
		array[i] = &page[i];
	}
	bio = (struct bio){ .bio_flags = BIO_UNMAPPED, .bio_bcount = PAGE + 100, .bio_ma = array,
		.bio_ma_offset = 4000, .bio_ma_n = 3 };
	return (&bio);
}

static bus_dma_segment_t *
list(bool physical)
{
	static bus_dma_segment_t entries[3];

	for (int i = 0; i < 3; i++) {
		entries[i].ds_addr = physical ? busdma_sim_physical(DEVICE, piece(i)) : (uintptr_t)piece(i);
		entries[i].ds_len = lengths[i];
	}
	return (entries);
}

static int
load_ccb(xpt_opcode code, uint32_t flags, void *data, uint32_t len)
{
	union ccb ccb = { .csio = { { code, 0, flags }, data, len, 3 } };

	return (bus_dmamap_load_ccb(tag, map, &ccb, record, &result, 0));
}

TEST_EVERYWHERE(a_chain_loads_in_order_and_reports_its_packet_length)
{
	use(TAG(BD_FLAGS(0)));
	OK(bus_dmamap_load_mbuf(tag, map, chain(), record2, &result, 0));
	EQUAL(result.mapsize, 1514);
	check_sent(tag, map, &result, joined, 1514);
	OK(bus_dmamap_load_mbuf_sg(tag, map, chain(), result.segs, &result.nseg, 0));
	check_sent(tag, map, &result, joined, 1514);
	EQUAL(result.calls, 1);
}

TEST(a_chain_of_any_length_loads_and_empty_mbufs_are_skipped)
{
	struct mbuf m[40];

	use(TAG(BD_FLAGS(0)));
	for (int count = 1; count <= 40; count++) {
		for (int i = 0; i < count; i++)
			m[i] = (struct mbuf){ .m_next = i + 1 < count ? &m[i + 1] : NULL,
				.m_data = buf + 2 * i, .m_len = i != 30 };
		OK(bus_dmamap_load_mbuf_sg(tag, map, m, result.segs, &result.nseg, 0));
		EQUAL(result.nseg, count - (count > 30));
		bus_dmamap_unload(tag, map);
	}
}

TEST(mbuf_and_uio_loads_return_efbig_too)
{
	use(TAG(BD_NSEGMENTS(2)));
	EQUAL(bus_dmamap_load_mbuf(tag, map, chain(), record2, &result, 0), EFBIG);
	CHECK(result.calls == 1 && result.error == EFBIG);
	EQUAL(bus_dmamap_load_uio(tag, map, vector(1514), record2, &result, 0), EFBIG);
	CHECK(result.calls == 2 && result.error == EFBIG);
	result.nseg = 9;
	EQUAL(bus_dmamap_load_mbuf_sg(tag, map, chain(), result.segs, &result.nseg, 0), EFBIG);
	EQUAL(result.nseg, 0);
	OK(bus_dmamap_load_mbuf(tag, map, chain()->m_next, record2, &result, 0));
}

TEST(bio_and_ccb_loads_tell_only_the_callback_of_efbig)
{
	use(TAG(BD_NSEGMENTS(2)));
	OK(bus_dmamap_load_bio(tag, map, unmapped(), record, &result, 0));
	CHECK(result.calls == 1 && result.error == EFBIG);
	OK(load_ccb(XPT_SCSI_IO, CAM_DATA_SG, list(false), 1514));
	CHECK(result.calls == 2 && result.error == EFBIG);
}

TEST_ON("dma32,bounce-pages=1", mbuf_uio_and_crypto_loads_are_never_deferred)
{
	use(TAG(BD_FLAGS(0)));
	OK(LOAD(tag, new_map(tag), buf, 1, &result, 0));
	struct mbuf *last = chain()->m_next->m_next;
	EQUAL(bus_dmamap_load_mbuf(tag, map, last, record2, &result, BUS_DMA_WAITOK), ENOMEM);
	EQUAL(result.error, ENOMEM);
	EQUAL(bus_dmamap_load_mbuf_sg(tag, map, last, result.segs, &result.nseg, 0), ENOMEM);
	EQUAL(bus_dmamap_load_uio(tag, map, vector(54), record2, &result, BUS_DMA_WAITOK), ENOMEM);
	struct crypto_buffer cb = { CRYPTO_BUF_MBUF, .cb_mbuf = last };
	EQUAL(bus_dmamap_load_crp_buffer(tag, map, &cb, record, &result, BUS_DMA_WAITOK), ENOMEM);
}

TEST_EVERYWHERE(a_uio_loads_only_its_residue_from_either_address_space)
{
	use(TAG(BD_FLAGS(0)));
	struct uio *uio = vector(1100);
	OK(bus_dmamap_load_uio(tag, map, uio, record2, &result, 0));
	EQUAL(result.mapsize, 1100);
	check_sent(tag, map, &result, joined, 1100);
	uio->uio_segflg = UIO_USERSPACE;
	uio->uio_td = curthread;
	OK(bus_dmamap_load_uio(tag, map, uio, record2, &result, 0));
	check_sent(tag, map, &result, joined, 1100);
}

TEST_EVERYWHERE(a_bio_is_mapped_or_unmapped)
{
	use(TAG(BD_FLAGS(0)));
	struct bio mapped = { .bio_data = buf + 5, .bio_bcount = 5000 };
	OK(bus_dmamap_load_bio(tag, map, &mapped, record, &result, 0));
	check_sent(tag, map, &result, buf + 5, 5000);
	OK(bus_dmamap_load_bio(tag, map, unmapped(), record, &result, 0));
	check_sent(tag, map, &result, buf + 4000, PAGE + 100);
}

TEST_EVERYWHERE(a_bio_with_a_list_starts_at_its_offset_and_must_fit)
{
	use(TAG(BD_FLAGS(0)));
	struct bio bio = { .bio_flags = BIO_VLIST, .bio_data = (char *)list(false), .bio_ma_n = 3 };
	for (bio.bio_ma_offset = 0; bio.bio_ma_offset <= 108; bio.bio_ma_offset += 27) {
		bio.bio_bcount = 1400;
		OK(bus_dmamap_load_bio(tag, map, &bio, record, &result, 0));
		check_sent(tag, map, &result, joined + bio.bio_ma_offset, 1400);
	}
	EQUAL(bus_dmamap_load_bio(tag, map, &bio, record, &result, 0), EINVAL);
}

TEST_EVERYWHERE(a_crypto_request_has_five_kinds_of_buffer)
{
	use(TAG(BD_FLAGS(0)));
	struct {
		struct crypto_buffer cb;
		const char *bytes;
		size_t len;
	} all[] = {
		{ { CRYPTO_BUF_CONTIG, .cb_buf = buf + 3, .cb_buf_len = 5000 }, buf + 3, 5000 },
		{ { CRYPTO_BUF_UIO, .cb_uio = vector(1100) }, joined, 1100 },
		{ { CRYPTO_BUF_MBUF, .cb_mbuf = chain() }, joined, 1514 },
		{ { CRYPTO_BUF_SINGLE_MBUF, .cb_mbuf = chain() }, joined, 54 },
		{ { CRYPTO_BUF_VMPAGE, .cb_vm_page = unmapped()->bio_ma, .cb_vm_page_len = PAGE,
		    .cb_vm_page_offset = 17 }, buf + 17, PAGE },
	};
	struct cryptop crp = { 0 };

	for (size_t i = 0; i < sizeof(all) / sizeof(all[0]); i++) {
		crp.crp_buf = all[i].cb;
		OK(bus_dmamap_load_crp(tag, map, &crp, record, &result, 0));
		check_sent(tag, map, &result, all[i].bytes, all[i].len);
	}
	EQUAL(bus_dmamap_load_crp_buffer(tag, map, &crp.crp_obuf, record, &result, 0), EINVAL);
	EQUAL(bus_dmamap_load_crp(tag, map, NULL, record, &result, 0), EINVAL);
}

TEST_EVERYWHERE(a_ccb_has_five_data_forms_and_five_function_codes)
{
	static const xpt_opcode codes[] = { XPT_SCSI_IO, XPT_CONT_TARGET_IO, XPT_NVME_IO,
		XPT_NVME_ADMIN, XPT_ATA_IO };

	use(TAG(BD_FLAGS(0)));
	for (int i = 0; i < 5; i++) {
		OK(load_ccb(codes[i], CAM_DIR_OUT | CAM_DATA_VADDR, buf, 5000));
		check_sent(tag, map, &result, buf, 5000);
		OK(load_ccb(codes[i], CAM_DATA_PADDR, (void *)(uintptr_t)list(true)[1].ds_addr, 300));
		check_sent(tag, map, &result, piece(1), 300);
		OK(load_ccb(codes[i], CAM_DATA_BIO, unmapped(), 0));
		check_sent(tag, map, &result, buf + 4000, PAGE + 100);
		if (codes[i] == XPT_ATA_IO)
			break;
		OK(load_ccb(codes[i], CAM_DATA_SG, list(false), 1500));
		check_sent(tag, map, &result, joined, 1500);
		OK(load_ccb(codes[i], CAM_DATA_SG_PADDR, list(true), 1514));
		check_sent(tag, map, &result, joined, 1514);
	}
}

TEST(a_physical_range_need_not_be_memory)
{
	use(TAG(BD_FLAGS(0)));
	OK(load_ccb(XPT_SCSI_IO, CAM_DATA_PADDR, (void *)0xfe000000, 512));
	CHECK(result.nseg == 1 && result.segs[0].ds_addr == 0xfe000000 && result.segs[0].ds_len == 512);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
}

TEST(a_ccb_with_no_data_leaves_the_map_unloaded)
{
	use(TAG(BD_FLAGS(0)));
	OK(load_ccb(XPT_SCSI_IO, CAM_DIR_NONE, NULL, 0));
	CHECK(result.calls == 1 && result.nseg == 0 && result.error == 0);
	OK(LOAD(tag, map, buf, 1, &result, 0));
}

TEST_EVERYWHERE(each_memory_descriptor_loads_its_bytes)
{
	use(TAG(BD_FLAGS(0)));
	union ccb ccb = { .csio = { { XPT_SCSI_IO, 0, 0 }, (uint8_t *)buf, 77, 0 } };
	struct {
		struct memdesc mem;
		const char *bytes;
		size_t len;
	} all[] = {
		{ memdesc_vaddr(buf + 1, 5000), buf + 1, 5000 },
		{ memdesc_paddr(busdma_sim_physical(DEVICE, buf + 8), 9), buf + 8, 9 },
		{ memdesc_vlist(list(false), 3), joined, 1514 },
		{ memdesc_vmpages(unmapped()->bio_ma, PAGE, 17), buf + 17, PAGE },
		{ memdesc_bio(unmapped()), buf + 4000, PAGE + 100 },
		{ memdesc_ccb(&ccb), buf, 77 },
		{ memdesc_mbuf(chain()), joined, 1514 },
		{ memdesc_uio(vector(60)), joined, 60 },
	};

	for (size_t i = 0; i < sizeof(all) / sizeof(all[0]); i++) {
		OK(bus_dmamap_load_mem(tag, map, &all[i].mem, record, &result, 0));
		check_sent(tag, map, &result, all[i].bytes, all[i].len);
	}
	all[0].mem = memdesc_plist(list(true), 3);
	OK(bus_dmamap_load_mem(tag, map, &all[0].mem, record, &result, 0));
	check_sent(tag, map, &result, joined, 1514);
}

TEST(a_source_that_is_missing_malformed_or_too_long_is_invalid)
{
	use(TAG(BD_MAXSIZE(1513)));
	struct mbuf *m = chain();
	EQUAL(bus_dmamap_load_mbuf(tag, map, m, record2, &result, 0), EINVAL);
	m->m_len = -1;
	EQUAL(bus_dmamap_load_mbuf(tag, map, m, record2, &result, 0), EINVAL);
	*m = (struct mbuf){ .m_len = 1 };
	EQUAL(bus_dmamap_load_mbuf(tag, map, m, record2, &result, 0), EINVAL);
	EQUAL(bus_dmamap_load_mbuf(tag, map, NULL, record2, &result, 0), EINVAL);
	EQUAL(bus_dmamap_load_uio(tag, map, NULL, record2, &result, 0), EINVAL);
	EQUAL(bus_dmamap_load_uio(tag, map, vector(-1), record2, &result, 0), EINVAL);
	struct uio *uio = vector(1);
	uio->uio_segflg = UIO_USERSPACE;
	EQUAL(bus_dmamap_load_uio(tag, map, uio, record2, &result, 0), EINVAL);
	EQUAL(bus_dmamap_load_bio(tag, map, NULL, record, &result, 0), EINVAL);
	struct bio *bio = unmapped();
	bio->bio_bcount = 100;
	bio->bio_ma_n = 1;
	EQUAL(bus_dmamap_load_bio(tag, map, bio, record, &result, 0), EINVAL);
	EQUAL(bus_dmamap_load_ccb(tag, map, NULL, record, &result, 0), EINVAL);
	EQUAL(load_ccb(XPT_NOOP, CAM_DATA_VADDR, buf, 1), EINVAL);
	EQUAL(load_ccb(XPT_ATA_IO, CAM_DATA_SG, list(false), 1), EINVAL);
	EQUAL(load_ccb(XPT_SCSI_IO, CAM_DATA_SG, NULL, 1), EINVAL);
	EQUAL(load_ccb(XPT_SCSI_IO, CAM_DATA_MASK, buf, 1), EINVAL);
	EQUAL(bus_dmamap_load_mem(tag, map, NULL, record, &result, 0), EINVAL);
	CHECK(result.calls == 15 && result.error == EINVAL);

	EQUAL(bus_dmamap_load_mbuf(tag, map, chain()->m_next, NULL, NULL, 0), EINVAL);
	EQUAL(bus_dmamap_load_mbuf_sg(tag, map, chain()->m_next, NULL, &result.nseg, 0), EINVAL);
	EQUAL(bus_dmamap_load_mbuf_sg(tag, map, chain()->m_next, result.segs, NULL, 0), EINVAL);
	OK(LOAD(tag, map, buf, 1, &result, 0));
}

TEST_EVERYWHERE(a_map_that_got_no_segments_needs_no_unload)
{
	bus_dma_tag_t dmat = TAG(BD_MAXSIZE(PAGE));
	struct mbuf m = { .m_data = pages(1) };
	bus_dma_segment_t segs[2];
	bus_dmamap_t own;
	int count;

	OK(bus_dmamap_create(dmat, 0, &own));
	for (int round = 0; round < 3; round++) {
		m.m_len = round == 1 ? 60 : 0;
		OK(bus_dmamap_load_mbuf_sg(dmat, own, &m, segs, &count, 0));
		EQUAL(count, round == 1);
		if (count != 0)
			bus_dmamap_unload(dmat, own);
	}
	OK(bus_dmamap_destroy(dmat, own));
}

TEST_ON("direct,page-size=16384", pages_of_another_size_than_the_machines_are_refused)
{
	struct vm_page page = { busdma_sim_physical(DEVICE, pages(1)) };
	vm_page_t twice[] = { &page, &page };
	struct memdesc mem = memdesc_vmpages(twice, 2 * PAGE_SIZE, 0);
	bus_dma_tag_t dmat = TAG(BD_MAXSIZE(2 * PAGE));
	struct result refused = { 0 };

	EQUAL(bus_dmamap_load_mem(dmat, new_map(dmat), &mem, record, &refused, 0), EINVAL);
}

static int
only_first_quarters(void *arg, bus_addr_t address)
{
	(void)arg;
	return (address % 16384 >= PAGE_SIZE);
}

TEST_ON("direct,page-size=16384", a_filter_is_asked_about_each_of_the_programs_pages)
{
	char *buffer = pages(8), *start = buffer + (-(uintptr_t)buffer & 16383);
	struct result loaded = { 0 };
	bus_dma_tag_t dmat;
	bus_dmamap_t own;

	OK(bus_dma_tag_create(bus_get_dma_tag(DEVICE), 1, 0, BUS_SPACE_MAXADDR_32BIT, BUS_SPACE_MAXADDR,
	    only_first_quarters, NULL, 16384, 1, 16384, 0, NULL, NULL, &dmat));
	OK(bus_dmamap_create(dmat, 0, &own));
	OK(LOAD(dmat, own, start, 16384, &loaded, 0));
	CHECK(loaded.segs[0].ds_addr <= BUS_SPACE_MAXADDR_32BIT);
	bus_dmamap_unload(dmat, own);
	OK(bus_dmamap_destroy(dmat, own));
	OK(bus_dma_tag_destroy(dmat));
}
