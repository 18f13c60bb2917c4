/* uio(9), character devices, bioq(9) and disk(9). */
#include "rig.h"

#include <geom/geom_disk.h>

#include <busdma/kit.h>

TEST(a_move_crosses_vectors_in_either_direction_and_stops_at_the_shorter_side)
{
	char one[3] = "", other[5] = "", text[] = "abcdefgh";
	struct iovec iov[] = { { one, 2 }, { NULL, 0 }, { other, 4 } };
	struct uio uio = { iov, 3, 0, 5, UIO_USERSPACE, UIO_READ, curthread };

	OK(uiomove(text, 3, &uio));
	CHECK(uio.uio_offset == 3 && uio.uio_resid == 2);
	OK(uiomove_frombuf(text, 4, &uio));
	OK(uiomove_frombuf(text, 4, &uio));
	EQUAL(uio.uio_resid, 1);
	OK(uiomove(text + 6, 2, &uio));
	SAME_TEXT(one, "ab");
	SAME_TEXT(other, "cdg");

	iov[0] = (struct iovec){ other, 3 };
	uio = (struct uio){ iov, 1, 0, 3, UIO_NOCOPY, UIO_WRITE, curthread };
	OK(uiomove(text, 1, &uio));
	uio.uio_segflg = UIO_SYSSPACE;
	OK(uiomove(text + 1, 7, &uio));
	SAME_TEXT(text, "adgdefgh");
	*uio.uio_iov = (struct iovec){ NULL, 1 };
	uio.uio_resid = 1;
	EQUAL(uiomove(text, 1, &uio), EFAULT);
}

/* A disk whose every byte is the number of the request that reads it. */
static void
strategy(struct bio *bio)
{
	memset(bio->bio_data, (int)(bio->bio_offset / bio->bio_dev->si_iosize_max), (size_t)bio->bio_bcount);
	bio->bio_error = bio->bio_offset >= 8 ? EIO : 0;
	biodone(bio);
}

TEST(a_character_device_is_found_by_name_and_reads_through_its_strategy)
{
	struct cdevsw devsw = { .d_version = D_VERSION, .d_read = physread, .d_strategy = strategy };
	struct cdev *cdev = make_dev(&devsw, 0, UID_ROOT, GID_WHEEL, 0600, "disk%d", 3);
	char buf[10];
	struct iovec iov = { buf, sizeof(buf) };
	struct uio uio = { .uio_iov = &iov, .uio_iovcnt = 1, .uio_resid = sizeof(buf), .uio_rw = UIO_READ };

	make_dev_alias(cdev, "other");
	CHECK(busdma_cdev_find("disk3") == cdev && busdma_cdev_find("other") == cdev);
	cdev->si_iosize_max = 4;
	EQUAL(cdev->si_devsw->d_read(cdev, &uio, 0), EIO);
	CHECK(uio.uio_resid == 2 && memcmp(buf, "\0\0\0\0\1\1\1\1", 8) == 0);
	destroy_dev(cdev);
	CHECK(busdma_cdev_find("other") == NULL);
}

TEST(requests_leave_a_queue_in_order_and_a_flush_fails_the_rest)
{
	struct bio bios[3] = { { .bio_cmd = BIO_READ } };
	struct bio_queue_head queue;

	bioq_init(&queue);
	bioq_disksort(&queue, &bios[1]);
	bioq_insert_tail(&queue, &bios[2]);
	bioq_insert_head(&queue, &bios[0]);
	CHECK(bioq_takefirst(&queue) == &bios[0] && bioq_first(&queue) == &bios[1]);
	bioq_flush(&queue, NULL, ENXIO);
	CHECK(biowait(&bios[1], "one") == ENXIO && biowait(&bios[2], "two") == ENXIO);
	CHECK(bioq_takefirst(&queue) == NULL);
	g_reset_bio(&bios[1]);
	EQUAL(bios[1].bio_error, 0);
}

#define SECTOR 512

static int opens;

static int
count_open(struct disk *disk __unused)
{
	opens++;
	return (0);
}

static int
count_close(struct disk *disk __unused)
{
	opens--;
	return (0);
}

static void
serve_from_memory(struct bio *bio)
{
	char *place = (char *)bio->bio_disk->d_drv1 + bio->bio_pblkno * SECTOR;

	CHECK(bio->bio_bcount <= 2 * SECTOR);
	memcpy(bio->bio_cmd == BIO_READ ? bio->bio_data : place, bio->bio_cmd == BIO_READ ? place : bio->bio_data,
	    (size_t)bio->bio_bcount);
	biodone(bio);
}

static int
transfer(struct cdev *cdev, enum uio_rw rw, int offset, void *buf, int len)
{
	struct uio uio = { &(struct iovec){ buf, (size_t)len }, 1, offset, len, UIO_SYSSPACE, rw, curthread };

	return ((rw == UIO_READ ? cdev->si_devsw->d_read : cdev->si_devsw->d_write)(cdev, &uio, 0));
}

TEST(a_disk_gets_only_whole_sectors_that_it_has_and_no_more_than_it_can_take)
{
	static char medium[PAGE], back[PAGE];
	char *data = pages(1);
	struct disk *disk = disk_alloc();
	off_t size = 0;

	*disk = (struct disk){ .d_name = "md", .d_unit = 2, .d_open = count_open, .d_close = count_close,
		.d_strategy = serve_from_memory, .d_sectorsize = SECTOR, .d_maxsize = 2 * SECTOR,
		.d_mediasize = PAGE, .d_drv1 = medium };
	disk_create(disk, DISK_VERSION);
	struct cdev *cdev = busdma_cdev_find("md2");
	OK(cdev->si_devsw->d_open(cdev, FREAD | FWRITE, 0, curthread));
	OK(cdev->si_devsw->d_ioctl(cdev, DIOCGMEDIASIZE, (caddr_t)&size, 0, curthread));
	CHECK(opens == 1 && size == PAGE);
	/* As ada does when it learns more of its disk. */
	disk->d_flags = 0;
	OK(transfer(cdev, UIO_WRITE, SECTOR, data, 7 * SECTOR));
	OK(transfer(cdev, UIO_READ, 0, back, PAGE));
	OK(memcmp(medium + SECTOR, data, 7 * SECTOR) || memcmp(back, medium, PAGE));
	EQUAL(transfer(cdev, UIO_READ, 1, back, SECTOR), EINVAL);
	EQUAL(transfer(cdev, UIO_READ, PAGE, back, SECTOR), EIO);
	struct bio flush = { .bio_cmd = BIO_FLUSH, .bio_dev = cdev };
	cdev->si_devsw->d_strategy(&flush);
	EQUAL(biowait(&flush, "flush"), EOPNOTSUPP);
	OK(cdev->si_devsw->d_close(cdev, 0, 0, curthread));
	disk_gone(disk);
	CHECK(opens == 0 && busdma_cdev_find("md2") == NULL);
	disk_destroy(disk);
}

static struct mtx softc_lock;
static atomic_int times_gone;

static void
note_gone(struct disk *disk)
{
	mtx_lock(&softc_lock);
	EQUAL(opens, 0);
	disk_destroy(disk);
	mtx_unlock(&softc_lock);
	times_gone++;
}

TEST(a_disk_that_has_gone_refuses_requests_and_is_closed_once_its_user_has_left)
{
	struct disk *disk = disk_alloc();
	char sector[SECTOR];
	int ref;

	mtx_init(&softc_lock, "softc", NULL, MTX_DEF);
	*disk = (struct disk){ .d_name = "md", .d_open = count_open, .d_close = count_close, .d_gone = note_gone,
		.d_strategy = serve_from_memory, .d_sectorsize = SECTOR, .d_maxsize = SECTOR, .d_mediasize = PAGE };
	disk_create(disk, DISK_VERSION);
	struct cdev *cdev = busdma_cdev_find("md0");
	dev_ref(cdev);
	OK(dev_refthread(cdev, &ref)->d_open(cdev, FREAD, 0, curthread));
	mtx_lock(&softc_lock);
	disk_gone(disk);
	mtx_unlock(&softc_lock);
	EQUAL(transfer(cdev, UIO_READ, 0, sector, SECTOR), ENXIO);
	nap(20);
	CHECK(times_gone == 0 && opens == 1);
	dev_relthread(cdev, ref);
	AWAIT(times_gone == 1);
	CHECK(dev_refthread(cdev, &ref) == NULL);
	dev_rel(cdev);
}

TEST(a_disk_that_is_destroyed_does_not_call_its_driver_again)
{
	struct disk *disk = disk_alloc();

	*disk = (struct disk){ .d_name = "md", .d_gone = note_gone, .d_strategy = serve_from_memory };
	disk_create(disk, DISK_VERSION);
	disk_destroy(disk);
	nap(20);
	CHECK(times_gone == 0 && busdma_cdev_find("md0") == NULL);
}

TEST(a_device_is_made_under_a_mutex_if_it_does_not_wait_and_is_destroyed_once)
{
	struct cdevsw devsw = { .d_version = D_VERSION };
	struct cdev *alias = NULL;
	int ref;

	(void)DEVICE;
	mtx_init(&softc_lock, "softc", NULL, MTX_DEF);
	mtx_lock(&softc_lock);
	struct cdev *cdev = make_dev_credf(MAKEDEV_NOWAIT, &devsw, 0, NULL, UID_ROOT, GID_WHEEL, 0600, "one");
	OK(make_dev_alias_p(MAKEDEV_NOWAIT, &alias, cdev, "other"));
	mtx_unlock(&softc_lock);
	CHECK(dev_refthread(cdev, &ref) == &devsw);
	EQUAL(destroy_dev_sched(cdev), 1);
	EQUAL(destroy_dev_sched(cdev), 0);
	dev_relthread(cdev, ref);
}

TEST(a_file_with_no_private_data_leaves_the_pointer_alone)
{
	void *data = &opens;

	CHECK(devfs_get_cdevpriv(&data) == ENOENT && data == &opens);
}

static void
finish_at_once(struct bio *bio)
{
	EQUAL(bio->bio_bcount, MAXPHYS);
	biodone(bio);
}

TEST(no_request_is_larger_than_maxphys)
{
	static char buf[2 * MAXPHYS];
	struct cdevsw devsw = { .d_read = physread, .d_strategy = finish_at_once };

	OK(transfer(&(struct cdev){ .si_devsw = &devsw, .si_iosize_max = sizeof(buf) }, UIO_READ, 0, buf, sizeof(buf)));
}

TEST(a_request_may_name_biodone_as_its_own_callback)
{
	struct bio bio = { .bio_done = biodone };

	biodone(&bio);
	OK(biowait(&bio, "done"));
}

TEST(an_older_kernel_has_smaller_requests)
{
	EQUAL(MAXPHYS, 1024 * 1024);
#undef __FreeBSD_version
#define __FreeBSD_version 1204000
	EQUAL(MAXPHYS, 128 * 1024);
}
