/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The boot recorder
 */

#include "hybrid/plain.h"
#include "hybrid/boot.h"

static const HybridBootLimits limits = {
    .quiet_time = 1000,
    .max_time = 10000,
    .min_blocks = 100,
    .max_blocks = 100000,
    .pin_blocks = 5000,
};

static void touch(HybridBoot *boot, uint64_t block, uint64_t count)
{
    hybrid_boot_record(boot, (HybridSpan) { block, count }, false);
}

static HybridBootSummary run_boot(HybridBoot *boot, uint64_t block,
                                  uint64_t count, HybridBootEnding ending)
{
    hybrid_boot_begin(boot);
    touch(boot, block, count);
    return hybrid_boot_end(boot, ending);
}

/* The pins are the first blocks touched, once each, in that order. */
static void test_order(void)
{
    enum { BLOCKS = 20000 };
    g_autoptr(GArray) model = g_array_new(false, false, sizeof(uint64_t));
    g_autoptr(GRand) rand = g_rand_new_with_seed(9);
    g_autofree bool *seen = g_new0(bool, BLOCKS + 32);
    HybridBoot boot = { .limits = limits };
    g_autoptr(GBytes) encoded = NULL;
    HybridBootSummary summary;
    unsigned at = 0;

    hybrid_boot_begin(&boot);
    for (unsigned step = 0; step < 1000; step++) {
        uint64_t first = g_rand_int(rand) % BLOCKS;
        uint64_t count = 1 + g_rand_int(rand) % 32;

        touch(&boot, first, count);
        for (uint64_t block = first; block < first + count; block++) {
            if (!seen[block]) {
                g_array_append_val(model, block);
            }
            seen[block] = true;
        }
    }
    summary = hybrid_boot_end(&boot, HYBRID_BOOT_QUIET);
    g_assert_cmpuint(summary.blocks, ==, model->len);
    g_assert_true(summary.truncated);
    for (unsigned i = 0; i < hybrid_set_spans(&boot.last.pinned); i++) {
        HybridSpan span = hybrid_set_span(&boot.last.pinned, i);

        for (uint64_t b = span.block; b < span.block + span.count; b++) {
            g_assert_cmpuint(g_array_index(model, uint64_t, at++), ==, b);
        }
    }
    g_assert_cmpuint(at, ==, limits.pin_blocks);

    boot.limits.pin_blocks = 10;
    hybrid_boot_fit(&boot, false);
    g_assert_true(hybrid_boot_pins(&boot, g_array_index(model, uint64_t, 9)));
    g_assert_false(hybrid_boot_pins(&boot, g_array_index(model, uint64_t, 10)));

    /* A small tier has forgotten nothing, even over a restart. */
    encoded = hybrid_boot_encode_set(&boot);
    g_assert_null(hybrid_boot_decode_set(&boot, encoded));
    hybrid_boot_fit(&boot, false);
    g_assert_cmpuint(boot.last.pinned.blocks, ==, 10);
    boot.limits.pin_blocks = hybrid_boot_room(&boot);
    hybrid_boot_fit(&boot, false);
    g_assert_cmpuint(boot.last.pinned.blocks, ==, model->len);
    g_assert_false(boot.history[0].truncated);
    hybrid_boot_destroy(&boot);
}

static void test_menu_then_quiet(void)
{
    HybridBoot boot = { .limits = limits };

    hybrid_boot_begin(&boot);
    touch(&boot, 0, limits.min_blocks - 1);
    g_assert_cmpint(hybrid_boot_poll(&boot, 0), ==, HYBRID_BOOT_GOES_ON);
    g_assert_cmpint(hybrid_boot_poll(&boot, 50000), ==, HYBRID_BOOT_GOES_ON);

    touch(&boot, 1000, 500);
    g_assert_cmpint(hybrid_boot_poll(&boot, 60000), ==, HYBRID_BOOT_GOES_ON);
    touch(&boot, 2000, 2);
    g_assert_cmpint(hybrid_boot_poll(&boot, 60999), ==, HYBRID_BOOT_GOES_ON);
    g_assert_cmpint(hybrid_boot_poll(&boot, 62999), ==, HYBRID_BOOT_GOES_ON);
    g_assert_cmpint(hybrid_boot_poll(&boot, 63000), ==, HYBRID_BOOT_QUIET);

    hybrid_boot_record(&boot, (HybridSpan) { 5000, 100 }, true);
    g_assert_cmpint(hybrid_boot_poll(&boot, 63000), ==, HYBRID_BOOT_GOES_ON);
    g_assert_cmpint(hybrid_boot_poll(&boot, 64000), ==, HYBRID_BOOT_QUIET);
    hybrid_boot_destroy(&boot);
}

static void test_caps(void)
{
    HybridBoot boot = { .limits = limits };

    hybrid_boot_begin(&boot);
    for (int64_t now = 0; now <= 10000; now += 500) {
        touch(&boot, now, 200);
        g_assert_cmpint(hybrid_boot_poll(&boot, now), ==,
                        now < 10000 ? HYBRID_BOOT_GOES_ON :
                                      HYBRID_BOOT_TIME_CAP);
    }
    hybrid_boot_begin(&boot);
    touch(&boot, 0, limits.max_blocks);
    g_assert_cmpint(hybrid_boot_poll(&boot, 0), ==, HYBRID_BOOT_SIZE_CAP);
    hybrid_boot_destroy(&boot);
}

static void test_renewal(void)
{
    HybridBoot boot = { .limits = limits };

    run_boot(&boot, 0, 2000, HYBRID_BOOT_QUIET);
    g_assert_false(run_boot(&boot, 500, 2000, HYBRID_BOOT_QUIET).merged);
    g_assert_false(hybrid_boot_pins(&boot, 499));
    g_assert_true(hybrid_boot_pins(&boot, 2499));

    for (HybridBootEnding ending = HYBRID_BOOT_BY_COMMAND;
         ending <= HYBRID_BOOT_INTERRUPTED; ending++) {
        g_assert_true(run_boot(&boot, 500, 200, ending).merged);
        g_assert_cmpuint(boot.last.pinned.blocks, ==, 2000);
    }

    /* One large boot does not keep its pins for ever. */
    g_assert_true(run_boot(&boot, 500, 200, HYBRID_BOOT_QUIET).merged);
    g_assert_true(run_boot(&boot, 500, 200, HYBRID_BOOT_QUIET).merged);
    g_assert_false(run_boot(&boot, 500, 200, HYBRID_BOOT_QUIET).merged);
    g_assert_cmpuint(boot.last.pinned.blocks, ==, 200);
    hybrid_boot_destroy(&boot);
}

static void test_history(void)
{
    HybridBoot boot = { .limits = limits }, again = { 0 };
    g_autoptr(GBytes) encoded = NULL;

    for (uint64_t i = 1; i <= HYBRID_BOOT_HISTORY + 2; i++) {
        run_boot(&boot, 0, i * 600, HYBRID_BOOT_TIME_CAP);
    }
    encoded = hybrid_boot_encode_history(&boot);
    hybrid_boot_decode_history(&again, encoded);
    g_assert_cmpuint(again.nr_history, ==, HYBRID_BOOT_HISTORY);
    for (uint64_t i = 0; i < HYBRID_BOOT_HISTORY; i++) {
        uint64_t blocks = (HYBRID_BOOT_HISTORY + 2 - i) * 600;

        g_assert_cmpint(again.history[i].ending, ==, HYBRID_BOOT_TIME_CAP);
        g_assert_cmpuint(again.history[i].blocks, ==, blocks);
        g_assert_true(again.history[i].truncated ==
                      (blocks > limits.pin_blocks));
    }
    hybrid_boot_destroy(&boot);
}

static bool lies_beyond(void *opaque, HybridSpan *span)
{
    uint64_t border = *(uint64_t *)opaque;

    if (span->block < border) {
        span->count = MIN(span->count, border - span->block);
    }
    return span->block >= border;
}

static void test_shared_blocks_take_no_room(void)
{
    uint64_t shared = 50000;
    HybridBoot boot = { .limits = limits };

    boot.limits.takes_room = lies_beyond;
    boot.limits.opaque = &shared;
    hybrid_boot_begin(&boot);
    hybrid_boot_record(&boot, (HybridSpan) { 0, 100 }, true);
    touch(&boot, 0, 54000);
    g_assert_cmpuint(hybrid_boot_room(&boot), ==, 4100);
    g_assert_false(hybrid_boot_end(&boot, HYBRID_BOOT_QUIET).truncated);

    shared = 1000;
    hybrid_boot_fit(&boot, true);
    g_assert_cmpuint(boot.last.pinned.blocks, ==, 1000 + limits.pin_blocks);
    g_assert_true(boot.history[0].truncated);
    hybrid_boot_destroy(&boot);
}

static void test_time_had(void)
{
    g_assert_cmpint(hybrid_boot_time_had(160, 0, 3, 4), ==, 160);
    g_assert_cmpint(hybrid_boot_time_had(160, 0, 16, 4), ==, 40);
    g_assert_cmpint(hybrid_boot_time_had(160, 80, 8, 4), ==, 40);
    g_assert_cmpint(hybrid_boot_time_had(160, 9000, 0, 4), ==, 10);
    g_assert_cmpint(hybrid_boot_time_had(160, 0, 9000, 4), ==, 10);
}

enum { LOADER = 1000, KERNEL = 10000, PROGRAMS = 40000, DATA = 70000 };

/* Reads @count pieces of 16 blocks, with gaps between. */
static void scatter(HybridBoot *boot, uint64_t block, unsigned count)
{
    for (uint64_t i = 0; i < count; i++) {
        hybrid_boot_record_read(boot, hybrid_bytes(block + i * 20),
                                hybrid_bytes(16));
    }
}

static void start_system(HybridBoot *boot, unsigned first_read, uint64_t kernel)
{
    hybrid_boot_record_read(boot, 0, first_read);
    scatter(boot, LOADER, 10);
    hybrid_boot_record(boot, (HybridSpan) { LOADER, 1 }, true);
    scatter(boot, kernel, 300);
    hybrid_boot_record_read(boot, 0, HYBRID_BLOCK_SIZE);
    scatter(boot, PROGRAMS, 500);
}

static HybridBoot booted(void)
{
    HybridBoot boot = { .limits = limits };

    boot.limits.min_blocks = 4096;
    boot.limits.pin_blocks = boot.limits.max_blocks;
    boot.limits.detects_reboots = true;
    hybrid_boot_begin(&boot);
    start_system(&boot, 512, KERNEL);
    hybrid_boot_end(&boot, HYBRID_BOOT_QUIET);
    return boot;
}

static void test_reboots(void)
{
    HybridBoot boot = booted();
    HybridBootSummary first = boot.history[0], summary;

    for (unsigned first_read = 512; first_read <= 4096; first_read *= 8) {
        start_system(&boot, first_read, KERNEL);
        g_assert_true(boot.recording);
        summary = hybrid_boot_end(&boot, HYBRID_BOOT_QUIET);
        g_assert_cmpuint(summary.blocks, ==, first.blocks);
        g_assert_cmpuint(summary.read_bytes, >=, first.read_bytes);
        g_assert_false(summary.merged);
    }

    /* With a new kernel, after somebody has looked at the partitions */
    hybrid_boot_record_read(&boot, 0, HYBRID_BLOCK_SIZE);
    scatter(&boot, DATA, 100);
    start_system(&boot, 512, 2 * KERNEL);
    g_assert_true(boot.recording);
    g_assert_cmpuint(hybrid_boot_end(&boot, HYBRID_BOOT_QUIET).blocks, ==,
                     first.blocks);
    g_assert_false(hybrid_boot_pins(&boot, KERNEL));

    boot.limits.detects_reboots = false;
    start_system(&boot, 512, 2 * KERNEL);
    g_assert_false(hybrid_boot_is_counting(&boot));
    hybrid_boot_destroy(&boot);
}

static void test_no_reboots(void)
{
    HybridBoot boot = booted();

    /* A backup */
    hybrid_boot_record_read(&boot, 0, 512);
    for (uint64_t block = 0; block < DATA; block += 256) {
        hybrid_boot_record_read(&boot, hybrid_bytes(block), hybrid_bytes(256));
        g_assert_false(boot.recording);
    }

    /* Programs are read again after a look at the partitions. */
    hybrid_boot_record_read(&boot, 0, HYBRID_BLOCK_SIZE);
    scatter(&boot, PROGRAMS, 500);
    scatter(&boot, DATA, 10);
    g_assert_false(boot.recording);
    g_assert_false(hybrid_boot_pins(&boot, DATA));
    g_assert_cmpint(hybrid_boot_poll(&boot, 1 << 30), ==, HYBRID_BOOT_GOES_ON);

    /* A system that is up writes. */
    hybrid_boot_record_read(&boot, 0, 512);
    hybrid_boot_record(&boot, (HybridSpan) { DATA, 100 }, true);
    scatter(&boot, DATA, 1000);
    g_assert_false(hybrid_boot_is_counting(&boot));

    /* What is taken for a boot all the same releases no pin. */
    hybrid_boot_record_read(&boot, 0, 512);
    scatter(&boot, DATA, 1000);
    g_assert_true(boot.recording);
    g_assert_true(hybrid_boot_end(&boot, HYBRID_BOOT_QUIET).merged);
    g_assert_true(hybrid_boot_pins(&boot, KERNEL));
    hybrid_boot_destroy(&boot);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/boot/order", test_order);
    g_test_add_func("/boot/menu-then-quiet", test_menu_then_quiet);
    g_test_add_func("/boot/caps", test_caps);
    g_test_add_func("/boot/renewal", test_renewal);
    g_test_add_func("/boot/history", test_history);
    g_test_add_func("/boot/shared-blocks", test_shared_blocks_take_no_room);
    g_test_add_func("/boot/time-had", test_time_had);
    g_test_add_func("/boot/reboots", test_reboots);
    g_test_add_func("/boot/no-reboots", test_no_reboots);
    return g_test_run();
}
