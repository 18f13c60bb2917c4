/* The kit's printf, strings, tunables and checksums. */
#include "rig.h"

#include <machine/in_cksum.h>
#include <net/ethernet.h>
#include <netinet/in.h>
#include <sys/sbuf.h>

TEST(printf_has_the_kernels_conversions_beside_the_usual_ones)
{
	char text[80];

	snprintf(text, sizeof(text), "%b %6D %*D", 5, "\20\1ONE\2TWO\3THREE", "\1\2\3\4\5\xff", ":", 2, "ab", "");
	SAME_TEXT(text, "5<ONE,THREE> 01:02:03:04:05:ff 6162");
	snprintf(text, sizeof(text), "%-4s|%#jx|%zu|%.*s|%.1f|%%", "a", (uintmax_t)1 << 40, (size_t)7, 2, "xyz", 0.5);
	SAME_TEXT(text, "a   |0x10000000000|7|xy|0.5|%");
	EQUAL(snprintf(text, 4, "%d%s", 12, "345"), 5);
	SAME_TEXT(text, "123");
	EQUAL(strlcat(text, "456", 6), 6);
	SAME_TEXT(text, "12345");
}

TEST(sprintf_can_append_to_its_own_text_and_has_no_limit)
{
	char text[2000] = "card";

	sprintf(text, "%s, rev. %d", text, 2);
	SAME_TEXT(text, "card, rev. 2");
	CHECK(sprintf(text, "%1500d", 7) == 1500 && text[1499] == '7');
}

/* All on the line that it expects. */
TEST_PANICS(BUSDMA_SITE, a_false_assertion_panics_with_its_line) { MPASS(curthread == NULL); }

TEST_PANICS("2 is odd", a_panic_has_its_message)
{
	panic("%d is odd\n", 2);
}

TEST(an_sbuf_grows_only_if_it_may)
{
	char room[4];
	struct sbuf fixed, *growing = sbuf_new_auto();

	for (int i = 0; i < 100; i++)
		OK(sbuf_printf(growing, "%02d", i));
	OK(sbuf_finish(growing));
	EQUAL(sbuf_len(growing), 200);
	SAME_TEXT(sbuf_data(growing) + 196, "9899");
	sbuf_delete(growing);
	sbuf_new(&fixed, room, sizeof(room), SBUF_FIXEDLEN);
	EQUAL(sbuf_cat(&fixed, "four"), -1);
	EQUAL(sbuf_finish(&fixed), ENOMEM);
	SAME_TEXT(sbuf_data(&fixed), "fou");
}

TEST(an_sbuf_takes_zero_bytes_and_may_count_its_last)
{
	char room[6];
	struct sbuf s;

	sbuf_new(&s, room, sizeof(room), SBUF_INCLUDENUL);
	OK(sbuf_bcat(&s, "a\0b", 3));
	OK(memcmp(room, "a\0b", 4));
	EQUAL(sbuf_len(&s), 4);
	CHECK(sbuf_bcat(&s, "   ", 3) == -1 && sbuf_trim(&s) == -1 && room[4] == ' ');
}

TEST(tunables_and_hints_come_from_the_environment)
{
	int value = 9;

	CHECK(!TUNABLE_INT_FETCH("hw.card.ring", &value) && value == 9);
	setenv("hw.card.ring", "4k", 1);
	CHECK(TUNABLE_INT_FETCH("hw.card.ring", &value) && value == 4096);
	setenv("hw.card.fast", "True", 1);
	CHECK(TUNABLE_BOOL_FETCH("hw.card.fast", &value) && value == 1);
	setenv("hint.card.1.delay", "-3", 1);
	EQUAL(resource_int_value("card", 0, "delay", &value), ENOENT);
	CHECK(resource_int_value("card", 1, "delay", &value) == 0 && value == -3);
}

TEST_PANICS("hw.card.ring is \"many\"", a_tunable_that_is_no_number_is_refused)
{
	int value = 0;

	setenv("hw.card.ring", "many", 1);
	(void)TUNABLE_INT_FETCH("hw.card.ring", &value);
}

TEST(the_checksums_give_their_standards_examples)
{
	struct mbuf *m = m_get(M_WAITOK, MT_DATA);

	m->m_next = m_get(M_WAITOK, MT_DATA);
	/* RFC 1071's bytes, cut at an odd place, after one that is skipped. */
	m->m_len = 4;
	memcpy(m->m_data, "\xaa\x00\x01\xf2", 4);
	m_append(m->m_next, 5, "\x03\xf4\xf5\xf6\xf7");
	EQUAL(ntohs(in_cksum_skip(m, 9, 1)), 0xffff - 0xddf2);
	m_freem(m);
	EQUAL(in_pseudo(0xffff0000, 0x10001, 2), 4);
	/* From ::1 to ff02::2. The version does not count. */
	const uint8_t header[40] = { 0x60, [23] = 1, [24] = 0xff, [25] = 2, [39] = 2 };
	EQUAL(ntohs(in6_cksum_pseudo((const void *)header, 20, 6, htons(0x10))), 0xff02 + 1 + 2 + 20 + 6 + 0x10);
	EQUAL(~ether_crc32_le((const uint8_t *)"123456789", 9), 0xcbf43926);
	EQUAL(~ether_crc32_be((const uint8_t *)"123456789", 9), 0x649c2fd3);
}

TEST(a_conversion_to_the_networks_order_is_a_constant)
{
	static const uint16_t type = htons(ETHERTYPE_VLAN);

	OK(memcmp(&type, "\x81\0", sizeof(type)));
}
