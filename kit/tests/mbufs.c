/* mbuf(9). An mbuf that a case leaves behind fails it, as a leak. */
#include "rig.h"

#include <sys/mbuf.h>

#include <machine/in_cksum.h>
#include <net/ethernet.h>

static char *bytes;

/* `count` mbufs that each have `each` of the bytes, at the end of their room. */
static struct mbuf *
chain(int count, int each)
{
	struct mbuf *first = NULL;

	if (bytes == NULL)
		bytes = pages(4);
	while (count-- > 0) {
		struct mbuf *m = m_get2(each, M_WAITOK, MT_DATA, count == 0 ? M_PKTHDR : 0);

		m->m_data += M_SIZE(m) - each;
		m->m_len = each;
		memcpy(m->m_data, bytes + count * each, (size_t)each);
		m->m_next = first;
		m_fixhdr(m);
		first = m;
	}
	return (first);
}

/* Checks a packet's bytes, frees it, and returns how many mbufs it had. */
static int
consume(struct mbuf *m, int from, int len)
{
	char copy[4 * PAGE];
	int count = 0;

	CHECK(m != NULL && (m->m_flags & M_PKTHDR) != 0);
	CHECK(m->m_pkthdr.len == len && (int)m_length(m, NULL) == len);
	m_copydata(m, 0, len, copy);
	OK(memcmp(copy, bytes + from, (size_t)len));
	for (; m != NULL; m = m_free(m))
		count++;
	return (count);
}

TEST(defragmenting_copies_into_the_fewest_clusters_and_keeps_the_header)
{
	struct mbuf *m = chain(50, 100);

	m->m_flags |= M_VLANTAG;
	m->m_pkthdr.ether_vtag = 7;
	m = m_defrag(m, M_NOWAIT);
	CHECK((m->m_flags & M_VLANTAG) != 0 && m->m_pkthdr.ether_vtag == 7);
	EQUAL(consume(m, 0, 5000), 3);
}

TEST_ON("direct,fail-nth=2", a_chain_survives_a_failed_defragmentation)
{
	(void)DEVICE;
	struct mbuf *m = chain(50, 100);
	CHECK(m_defrag(m, M_NOWAIT) == NULL);
	EQUAL(consume(m, 0, 5000), 50);
}

TEST(collapsing_keeps_the_first_mbuf_and_fails_when_it_cannot_reach_the_count)
{
	for (int most = 1; most <= 50; most++) {
		struct mbuf *m = chain(50, 100);

		/* The first is full, and the other 4,900 bytes need three clusters. */
		CHECK(m_collapse(m, M_NOWAIT, most) == (most < 4 ? NULL : m));
		CHECK(consume(m, 0, 5000) <= imax(most, 4));
	}
}

TEST(trimming_crosses_mbufs_at_either_end)
{
	for (int len = 0; len <= 40; len += 5) {
		struct mbuf *head = chain(3, 10), *tail = chain(3, 10);

		m_adj(head, len);
		consume(head, len, imax(30 - len, 0));
		m_adj(tail, -len);
		consume(tail, 0, imax(30 - len, 0));
	}
}

TEST(pulling_up_joins_the_first_bytes_or_frees_the_chain)
{
	struct mbuf *m = m_pullup(chain(30, 10), 55);

	CHECK(m->m_len >= 55);
	consume(m, 0, 300);
	CHECK(m_pullup(chain(3, 10), 31) == NULL);
	CHECK(m_pullup(chain(30, 10), MHLEN + 1) == NULL);
}

TEST(pulling_up_copies_the_headers_out_of_a_cluster_that_cannot_be_written)
{
	struct mbuf *m = chain(1, 1000);

	m->m_flags |= M_RDONLY;
	m = m_pullup(m, ETHER_HDR_LEN);
	CHECK(M_WRITABLE(m) && m->m_len == max_protohdr);
	EQUAL(consume(m, 0, 1000), 2);
	CHECK(m_pullup(chain(1, 1000), MHLEN + 1) == NULL);
}

TEST(a_copied_header_replaces_the_flags_of_the_last)
{
	struct mbuf *from = chain(1, 10), *to = chain(1, 1000);

	to->m_flags |= M_VLANTAG;
	CHECK(m_dup_pkthdr(to, from, M_NOWAIT));
	EQUAL(to->m_flags, M_PKTHDR | M_EXT);
	m_freem(from);
	m_freem(to);
}

TEST(bytes_can_be_added_at_either_end)
{
	struct mbuf *m = chain(1, MLEN), *copy;

	m_adj(m, 4);
	CHECK(m_append(m, 3000, bytes + MLEN));
	M_PREPEND(m, 4, M_NOWAIT);
	copy = m_dup(m, M_NOWAIT);
	M_PREPEND(m, 8, M_NOWAIT);
	EQUAL(m->m_len, 8);
	m_adj(m, 8);
	EQUAL(consume(m, 0, MLEN + 3000), 4);
	EQUAL(consume(copy, 0, MLEN + 3000), 2);
	m = m_devget(bytes, MCLBYTES, 2, NULL, NULL);
	EQUAL(M_LEADINGSPACE(m), 2);
	EQUAL(consume(m, 0, MCLBYTES), 2);
}

TEST(a_copy_has_the_header_only_if_it_starts_at_the_start)
{
	struct mbuf *m = chain(30, 100), *middle = m_copym(m, 150, 2500, M_NOWAIT);

	CHECK((middle->m_flags & M_PKTHDR) == 0);
	middle->m_flags |= M_PKTHDR;
	m_fixhdr(middle);
	consume(middle, 150, 2500);
	consume(m_copym(m, 0, 150, M_NOWAIT), 0, 150);
	consume(m_copypacket(m, M_NOWAIT), 0, 3000);
	consume(m, 0, 3000);
}

TEST(copying_back_crosses_mbufs_and_lengthens_the_chain)
{
	struct mbuf *m = chain(3, 10);

	memset(bytes + 5, 'x', 30);
	m_copyback(m, 5, 30, bytes + 5);
	memset(bytes + 35, 0, 465);
	m_copyback(m, 500, 10, bytes + 500);
	consume(m, 0, 510);
}

TEST(copying_back_raises_the_headers_length_to_the_end_of_the_copy_and_no_further)
{
	struct mbuf *stated = chain(1, 10), *unstated = chain(1, 100);

	stated->m_pkthdr.len = 100;
	m_copyback(stated, 0, 100, bytes);
	consume(stated, 0, 100);
	unstated->m_pkthdr.len = 0;
	m_copyback(unstated, 0, 100, bytes);
	consume(unstated, 0, 100);
}

static void
count_release(struct mbuf *m)
{
	++*(int *)m->m_ext.ext_arg1;
}

TEST(a_drivers_own_buffer_is_given_back_to_it)
{
	struct mbuf *m = m_gethdr(M_WAITOK, MT_DATA);
	char buf[8];
	int releases = 0;

	MEXTADD(m, buf, sizeof(buf), count_release, &releases, NULL, M_RDONLY, EXT_NET_DRV);
	CHECK(mtod(m, char *) == buf && !M_WRITABLE(m));
	m_freem(m);
	EQUAL(releases, 1);
}

TEST_PANICS("the mbuf block", freeing_an_mbuf_twice_panics)
{
	struct mbuf *m = m_get(M_WAITOK, MT_DATA);

	m_freem(m);
	m_freem(m);
}

TEST(a_split_at_any_byte_gives_two_packets_that_join_again)
{
	for (int len = 0; len <= 300; len += 50) {
		struct mbuf *m = chain(3, 100);

		m->m_pkthdr.rcvif = (void *)bytes;
		CHECK(m_split(m, 301, M_WAITOK) == NULL);
		struct mbuf *tail = m_split(m, len, M_WAITOK);
		CHECK(tail != NULL && tail->m_pkthdr.rcvif == (void *)bytes);
		consume(m_dup(m, M_WAITOK), 0, len);
		consume(m_dup(tail, M_WAITOK), len, 300 - len);
		CHECK(m->m_pkthdr.len == len && tail->m_pkthdr.len == 300 - len);
		m_catpkt(m, tail);
		consume(m, 0, 300);
	}
}

TEST_ON("direct,fail-nth=1", a_chain_survives_a_failed_split)
{
	(void)DEVICE;
	struct mbuf *m = chain(3, 100);
	CHECK(m_split(m, 150, M_NOWAIT) == NULL);
	consume(m, 0, 300);
}

static int
compare_until_250(void *offset, void *piece, u_int len)
{
	OK(memcmp(piece, bytes + *(u_int *)offset, len));
	return ((*(u_int *)offset += len) >= 250 ? E2BIG : 0);
}

TEST(a_byte_is_found_and_a_range_is_visited_across_mbufs)
{
	struct mbuf *m = chain(4, 100);
	u_int offset = 150;
	int place;

	CHECK(m_getptr(m, 100, &place) == m->m_next && place == 0);
	CHECK(m_getptr(m, 400, &place) == m->m_next->m_next->m_next && place == 100);
	CHECK(m_getptr(m, 401, &place) == NULL);
	OK(m_apply(m, 150, 60, compare_until_250, &offset));
	EQUAL(offset, 210);
	EQUAL(m_apply(m, 210, 190, compare_until_250, &offset), E2BIG);
	EQUAL(offset, 300);
	m_freem(m);
}

TEST(a_new_chain_is_empty_and_has_the_room_that_was_asked_for)
{
	struct mbuf *first = m_getm(NULL, 5000, M_WAITOK, MT_DATA);
	int room = 0;

	CHECK(m_getm(first, 3000, M_WAITOK, MT_DATA) == first && m_length(first, NULL) == 0);
	for (const struct mbuf *m = first; m != NULL; m = m->m_next) {
		EQUAL((m->m_flags & M_PKTHDR) != 0, m == first);
		room += M_TRAILINGSPACE(m);
	}
	CHECK(room >= 8000);
	m_freem(first);
}

TEST(a_queue_keeps_its_order_and_only_a_prepend_passes_its_limit)
{
	struct mbuf *packets[] = { chain(1, 1), chain(1, 2), chain(1, 3) };
	struct mbufq queue;

	mbufq_init(&queue, 2);
	OK(mbufq_enqueue(&queue, packets[1]));
	OK(mbufq_enqueue(&queue, packets[2]));
	EQUAL(mbufq_enqueue(&queue, packets[0]), ENOBUFS);
	mbufq_prepend(&queue, packets[0]);
	CHECK(mbufq_len(&queue) == 3 && mbufq_last(&queue) == packets[2]);
	consume(mbufq_dequeue(&queue), 0, 1);
	CHECK(mbufq_flush(&queue) == packets[1] && packets[1]->m_nextpkt == packets[2]);
	CHECK(mbufq_dequeue(&queue) == NULL);
	OK(mbufq_enqueue(&queue, packets[2]));
	OK(mbufq_enqueue(&queue, packets[1]));
	mbufq_drain(&queue);
}

TEST(a_vlan_tag_goes_between_the_addresses_and_the_type)
{
	struct mbuf *m = ether_vlanencap(chain(6, 10), 0x2005);
	char frame[64];

	EQUAL(m->m_pkthdr.len, 64);
	m_copydata(m, 0, 64, frame);
	OK(memcmp(frame, bytes, 12) || memcmp(frame + 12, "\x81\0\x20\5", 4) || memcmp(frame + 16, bytes + 12, 48));
	SAME_TEXT(ether_sprintf((const u_char *)frame + 10), "0a:0b:81:00:20:05");
	m_freem(m);
}

TEST(a_cluster_from_its_zone_is_freed_with_the_mbuf_that_takes_it)
{
	static const int sizes[] = { MCLBYTES, MJUMPAGESIZE, MJUM9BYTES, MJUM16BYTES };

	for (size_t i = 0; i < nitems(sizes); i++) {
		char *cluster = i % 2 == 0 ? uma_zalloc(m_getzone(sizes[i]), M_WAITOK) : m_cljget(NULL, M_WAITOK, sizes[i]);
		struct mbuf *m = chain(1, 10);

		OK(m_init(m, M_NOWAIT, MT_DATA, M_PKTHDR | M_EXT));
		m_cljset(m, cluster, m_gettype(sizes[i]));
		CHECK(m->m_data == cluster && m->m_pkthdr.len == 0 && M_TRAILINGSPACE(m) == sizes[i]);
		m_freem(m);
	}
}

TEST_EVERYWHERE(a_jumbo_cluster_loads_as_one_segment)
{
	bus_dma_tag_t tag = TAG(BD_MAXSIZE(MJUM16BYTES), BD_MAXSEGSIZE(MJUM16BYTES), BD_NSEGMENTS(1));
	bus_dmamap_t map = new_map(tag);
	bus_dma_segment_t segment;
	int count;

	/* The later rounds meet pages that have been used before, in other arrangements. */
	for (int round = 0; round < 8; round++) {
		int size = round % 3 == 0 ? MJUM16BYTES : MJUM9BYTES;
		struct mbuf *m = m_getjcl(M_WAITOK, MT_DATA, M_PKTHDR, size);

		m->m_len = m->m_pkthdr.len = size;
		OK(bus_dmamap_load_mbuf_sg(tag, map, m, &segment, &count, BUS_DMA_NOWAIT));
		CHECK(count == 1 && segment.ds_len == (bus_size_t)size);
		bus_dmamap_unload(tag, map);
		m_freem(m);
	}
}

TEST(a_vlan_tag_that_has_room_stays_in_its_cluster)
{
	struct mbuf *m = chain(1, 1000);

	CHECK(ether_vlanencap(m, 1) == m && m->m_len == 1004);
	m_freem(m);
}

TEST(an_mbuf_that_a_trim_only_empties_stays_as_it_was)
{
	struct mbuf *m = chain(3, 10), *last = m->m_next->m_next;
	const char *data = m->m_data;

	m_adj(m, -10);
	CHECK(m->m_next->m_next == last && last->m_len == 0);
	m_adj(m, 10);
	CHECK(m->m_len == 0 && m->m_data == data);
	EQUAL(consume(m, 10, 10), 3);
}

TEST(no_bytes_get_no_mbuf_and_a_page_of_them_gets_one)
{
	char byte = 0;
	struct mbuf *m = m_getm(NULL, MJUMPAGESIZE, M_WAITOK, MT_DATA);

	CHECK(m->m_next == NULL && M_TRAILINGSPACE(m) == MJUMPAGESIZE);
	CHECK(m_getm(m, 0, M_WAITOK, MT_DATA) == m && m->m_next == NULL);
	CHECK(m_devget(&byte, 0, 0, NULL, NULL) == NULL);
	m_freem(m);
}

TEST(taking_a_header_moves_the_data_to_the_start)
{
	struct mbuf *from = chain(1, 10), *to = m_get(M_WAITOK, MT_DATA);

	to->m_data += ETHER_ALIGN;
	m_move_pkthdr(to, from);
	EQUAL(M_LEADINGSPACE(to), 0);
	m_freem(from);
	m_freem(to);
}

TEST(only_the_low_half_of_each_word_is_added)
{
	EQUAL(in_addword(0x50001, 0x70002), 3);
}
